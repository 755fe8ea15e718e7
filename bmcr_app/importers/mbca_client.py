"""Where the Connectivity Atlas's replies come from: its API, through a cache, or a folder of saved ones."""

from __future__ import annotations

import time
import urllib.parse
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from http import HTTPStatus
from pathlib import Path

import requests

from bmcr_app import __version__
from bmcr_app.core.errors import BusyError, DataError, MissingInputError, UsageError
from bmcr_app.io.files import atomic, is_stray, read_json, write_sidecar
from bmcr_app.io.plots import mbca

ATTEMPTS = 5
_TIMEOUT_S = 120
_LONGEST_WAIT_S = 60
_PASSING = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)
_FIRST_WAIT_S = 0.5


@dataclass(frozen=True)
class SavedReplies:
    """A folder with `injections.json` and a file for each injection, named by its id; or that first file itself."""

    source: Path

    def injections(self) -> Path:
        if self.source.is_file():
            return self.source
        found = [path for path in sorted(self.source.glob("injection*")) if path.suffix in ("", ".json", ".txt")]
        if not found:
            raise MissingInputError(f"{self.source} holds no injections.json. Save the API's reply under that name.")
        return min(found, key=lambda path: path.name != "injections.json")

    def cells(self, injection: mbca.AtlasInjection) -> Path:
        folder = self.source.parent if self.source.is_file() else self.source
        files = [path for path in (*folder.glob("*"), *folder.glob("cells/*")) if not is_stray(path.name)]
        for name in (injection.id.casefold(), injection.display_name.casefold()):
            # wget and browsers name a reply after its address.
            endings = tuple(f"{mark}{name}" for mark in "=_-")
            for path in sorted(filter(Path.is_file, files)):
                stem = path.name.casefold().removesuffix(".json").removesuffix(".txt")
                if stem == name or (stem.startswith("cells") and stem.endswith(endings)):
                    return path
        raise MissingInputError(f"{folder} holds no reply for {injection.id}. Save it as cells/{injection.id}.json.")


def _receive(url: str, method: str = "GET") -> bytes:
    headers, body = {"User-Agent": f"bmcr-app/{__version__}"}, bytearray()
    with requests.request(method, url, headers=headers, stream=True, timeout=_TIMEOUT_S) as reply:
        if method == "GET" and reply.status_code in (HTTPStatus.METHOD_NOT_ALLOWED, HTTPStatus.NOT_IMPLEMENTED):
            # An empty POST is what BMCR sent. It is the second choice because a redirect would turn it into a GET.
            return _receive(url, "POST")
        reply.raise_for_status()
        for piece in reply.iter_content(2**16):
            body += piece
            if len(body) > mbca.MAX_REPLY_BYTES:
                raise DataError(f"{url} answers with more than {mbca.MAX_REPLY_BYTES >> 20} MB, the limit for a reply.")
    if not body.rstrip().endswith((b"}", b"]")):
        beginning = body[:30].decode(errors="replace")
        raise requests.RequestException(f"the reply is not complete JSON: it begins {beginning!r}")
    return bytes(body)


def fetch(url: str) -> bytes:
    """Try again, with growing pauses, while the trouble may pass. urllib3's `Retry` misses a reply that breaks off."""
    for attempt in range(ATTEMPTS):
        wait = _FIRST_WAIT_S * 2**attempt
        try:
            return _receive(url)
        except requests.RequestException as error:
            cause, reply = str(error), error.response
        if reply is not None:
            if reply.status_code < HTTPStatus.INTERNAL_SERVER_ERROR and reply.status_code not in _PASSING:
                raise DataError(f"{url} answers {reply.status_code} ({reply.reason}).")
            cause, asked = f"{reply.status_code} {reply.reason}", reply.headers.get("Retry-After", "")
            wait = min(int(asked), _LONGEST_WAIT_S) if asked.isdecimal() else wait
        if attempt < ATTEMPTS - 1:
            time.sleep(wait)
    raise BusyError(
        f"{url} gave no reply in {ATTEMPTS} tries ({cause}). Run the same command again to resume, or give a "
        "folder of saved replies as --source."
    )


@dataclass(frozen=True)
class Service:
    """The API below `url`. Each reply that can be read is kept in `cache`, which thus becomes a `SavedReplies`."""

    url: str
    cache: Path
    refresh: bool = False

    def __post_init__(self) -> None:
        try:
            parts = urllib.parse.urlsplit(self.url)
            usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0 and not parts.query
        except ValueError:
            usable = False
        if not usable or not self.url.isascii() or " " in self.url:
            raise UsageError(
                f"--source {self.url!r} is not an address of the API. Give one such as http://HOST/api/v1."
            )

    def _reply(self, call: str, path: Path, check: Callable[[Path], object]) -> Path:
        if path.is_file() and not self.refresh:
            try:
                check(path)
                return path
            except DataError:
                pass  # damaged since it was fetched
        url = f"{self.url.rstrip('/')}/{call}"
        body = fetch(url)
        with atomic(path) as temporary:
            temporary.write_bytes(body)
            try:
                check(temporary)
            except DataError as error:
                raise DataError(str(error).replace(str(temporary), url)) from None
        return path

    def injections(self) -> Path:
        origin = self.cache / "origin.json"
        if origin.is_file() and (earlier := read_json(origin).get("Address")) != self.url.rstrip("/"):
            raise UsageError(f"{self.cache} holds replies from {earlier}. Give that --source, or another --cache.")
        path = self._reply("injections", self.cache / "injections.json", mbca.read_injections)
        write_sidecar(origin, {"Address": self.url.rstrip("/")})
        return path

    def cells(self, injection: mbca.AtlasInjection) -> Path:
        call = f"cells?injection_id={urllib.parse.quote(injection.id)}"
        path = self.cache / "cells" / f"{injection.id}.json"
        return self._reply(call, path, partial(mbca.read_cells, injection=injection))

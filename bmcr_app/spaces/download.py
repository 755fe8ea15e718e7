"""Download a file with a known checksum, and resume where an earlier try stopped, which pooch cannot."""

from __future__ import annotations

import time
from http import HTTPStatus
from pathlib import Path

import requests
import urllib3

from bmcr_app.core.errors import BusyError, DataError
from bmcr_app.io.files import file_digest, require_file

ATTEMPTS = 4
MAX_BYTES = 2**30
_TIMEOUT_S = 30


def verify(path: Path, sha256: str, origin: object) -> None:
    require_file(path)
    if (found := file_digest(path)) != sha256:
        raise DataError(
            f"{origin} has the checksum (SHA-256) {found}, not {sha256}. It is damaged or is another version. "
            "Fetch it again, or use `bmcr template import` for files of your own."
        )


def _receive(url: str, partial: Path) -> None:
    have = partial.stat().st_size if partial.exists() else 0
    headers = {"Accept-Encoding": "identity"} | ({"Range": f"bytes={have}-"} if have else {})  # ranges count raw bytes
    with requests.get(url, headers=headers, stream=True, timeout=_TIMEOUT_S) as reply:
        reply.raise_for_status()
        with partial.open("ab" if reply.status_code == HTTPStatus.PARTIAL_CONTENT else "wb") as stream:
            while piece := reply.raw.read1(2**16):  # `iter_content` would drop the piece that breaks off
                if stream.tell() + len(piece) > MAX_BYTES:
                    raise DataError(f"{url} is larger than {MAX_BYTES >> 20} MB, so it is not the expected file.")
                stream.write(piece)


def download(url: str, path: Path, sha256: str) -> None:
    """Leave the verified file at `path`. After a broken connection, what has arrived stays there for the next try."""
    for attempt in range(ATTEMPTS):
        if path.exists() and file_digest(path) == sha256:
            return
        try:
            _receive(url, path)
            break
        except (requests.RequestException, urllib3.exceptions.HTTPError) as error:
            status = getattr(getattr(error, "response", None), "status_code", HTTPStatus.SERVICE_UNAVAILABLE)
            if status == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                path.unlink()
            elif attempt == ATTEMPTS - 1 or status < HTTPStatus.INTERNAL_SERVER_ERROR:
                raise BusyError(
                    f"{url} could not be downloaded ({error}). Run the same command again "
                    "to resume, or copy the files here and give their folder as --source."
                ) from None
            time.sleep(0.25 * 2**attempt)
    try:
        verify(path, sha256, url)
    except DataError:
        path.unlink()
        raise

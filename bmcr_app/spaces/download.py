"""Download a file of known checksum or size, and resume where an earlier try stopped, which pooch cannot."""

from __future__ import annotations

import time
from collections.abc import Callable
from http import HTTPStatus
from pathlib import Path

import requests
import urllib3

from bmcr_app.core.errors import BusyError, DataError
from bmcr_app.io.files import file_digest, require_file

ATTEMPTS = 4
MAX_BYTES = 2**30
_TIMEOUT_S = 30
_RAW = {"Accept-Encoding": "identity"}
"""Ranges and sizes count raw bytes."""


def verify(path: Path, sha256: str, origin: object) -> None:
    require_file(path)
    if (found := file_digest(path)) != sha256:
        raise DataError(
            f"{origin} has the checksum (SHA-256) {found}, not {sha256}. It is damaged or is another version. "
            "Fetch it again, or use `bmcr template import` for files of your own."
        )


def _receive(url: str, partial: Path, most_bytes: int) -> None:
    have = partial.stat().st_size if partial.exists() else 0
    headers = _RAW | ({"Range": f"bytes={have}-"} if have else {})
    with requests.get(url, headers=headers, stream=True, timeout=_TIMEOUT_S) as reply:
        reply.raise_for_status()
        with partial.open("ab" if reply.status_code == HTTPStatus.PARTIAL_CONTENT else "wb") as stream:
            while piece := reply.raw.read1(2**16):  # `iter_content` would drop the piece that breaks off
                if stream.tell() + len(piece) > most_bytes:
                    partial.unlink()
                    raise DataError(f"{url} is larger than {most_bytes:,} bytes, so it is not the expected file.")
                stream.write(piece)


def _unreachable(url: str, cause: object) -> BusyError:
    return BusyError(
        f"{url} could not be downloaded ({cause}). Run the same command again "
        "to resume, or copy the files here and give their folder as --source."
    )


def _resume(url: str, path: Path, most_bytes: int, is_whole: Callable[[], bool]) -> None:
    """After a broken connection, what has arrived stays at `path` for the next try."""
    for attempt in range(ATTEMPTS):
        if path.exists() and is_whole():
            return
        try:
            _receive(url, path, most_bytes)
            break
        except (requests.RequestException, urllib3.exceptions.HTTPError) as error:
            status = getattr(getattr(error, "response", None), "status_code", HTTPStatus.SERVICE_UNAVAILABLE)
            if status == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                path.unlink()
            elif attempt == ATTEMPTS - 1 or status < HTTPStatus.INTERNAL_SERVER_ERROR:
                raise _unreachable(url, error) from None
            time.sleep(0.25 * 2**attempt)


def download(url: str, path: Path, sha256: str) -> None:
    """Leave the verified file at `path`."""
    _resume(url, path, MAX_BYTES, lambda: file_digest(path) == sha256)
    try:
        verify(path, sha256, url)
    except DataError:
        path.unlink()
        raise


def remote_size(url: str) -> int | None:
    """In bytes, or None if there is no such file. Amazon S3 says of a missing one that it is forbidden."""
    try:
        with requests.get(url, headers=_RAW, stream=True, timeout=_TIMEOUT_S) as reply:
            if reply.status_code in (HTTPStatus.NOT_FOUND, HTTPStatus.FORBIDDEN):
                return None
            reply.raise_for_status()
    except requests.RequestException as error:
        raise _unreachable(url, error) from None
    if not (length := reply.headers.get("Content-Length", "")).isdecimal():
        raise _unreachable(url, "the server does not state its size, so an incomplete download could not be detected")
    return int(length)


def download_of_size(url: str, path: Path, size: int) -> None:
    """Leave a file of exactly `size` bytes at `path`, where no checksum is published."""
    _resume(url, path, size, lambda: path.stat().st_size == size)
    if (arrived := path.stat().st_size if path.exists() else 0) != size:
        raise _unreachable(url, f"{arrived:,} of {size:,} bytes arrived")

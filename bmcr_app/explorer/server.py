"""A read-only web server for a `ExplorerSite`."""

from __future__ import annotations

import errno
import gzip
import ipaddress
import os
import re
import socket
import socketserver
import sys
from collections.abc import Sequence
from functools import cache
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import unquote

from bmcr_app.core.errors import BmcrError, BusyError, UsageError
from bmcr_app.explorer.site import ExplorerSite

_TYPES = {
    ".html": "text/html; charset=utf-8",
    ".css": "text/css; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".json": "application/json",
    ".txt": "text/plain; charset=utf-8",
}
_RANGE = re.compile(r"bytes=(\d{0,18})-(\d{0,18})")


@cache
def _zipped(asset: Path) -> bytes:
    return gzip.compress(asset.read_bytes(), 6)


def byte_range(header: str, size: int) -> range | None:
    """The bytes that a Range header asks for; None if it is absent or of a kind that may be ignored."""
    match = _RANGE.fullmatch(header)
    if not match or not (match[1] or match[2]):
        return None
    if not match[1]:
        return range(max(0, size - int(match[2])), size)
    return range(int(match[1]), min(size, int(match[2]) + 1) if match[2] else size)


class _Handler(BaseHTTPRequestHandler):
    server: Server
    protocol_version = "HTTP/1.1"
    server_version, sys_version = "bmcr", ""
    disable_nagle_algorithm = True
    timeout = 120

    def log_message(self, *_: Any) -> None:
        pass

    def _start(self, status: int, length: int, kind: str, **more: str) -> None:
        self.send_response(status)
        headers = {"Content-Type": kind, "Content-Length": str(length), "Cache-Control": "no-cache", "Vary": "Origin"}
        headers |= {"X-Content-Type-Options": "nosniff", "Content-Security-Policy": "frame-ancestors 'self'"}
        if (origin := self.headers["Origin"]) in self.server.origins:
            headers |= {"Access-Control-Allow-Origin": origin, "Access-Control-Allow-Headers": "Range"}
            headers["Access-Control-Expose-Headers"] = "Content-Range"
        for name, value in (headers | {key.replace("_", "-"): value for key, value in more.items()}).items():
            self.send_header(name, value)
        self.end_headers()

    def _send(self, body: bytes, kind: str, status: int = HTTPStatus.OK, **more: str) -> None:
        self._start(status, len(body), kind, **more)
        if self.command != "HEAD":
            self.wfile.write(body)

    def _refuse(self, status: HTTPStatus, reason: str = "", **more: str) -> None:
        self._send((reason or status.phrase).encode(errors="replace"), _TYPES[".txt"], status, **more)

    def _send_file(self, path: Path, kind: str) -> None:
        with path.open("rb") as stream:
            size = os.fstat(stream.fileno()).st_size
            part = byte_range(self.headers.get("Range", ""), size)
            if part is None:
                part = range(size)
                self._start(HTTPStatus.OK, size, kind, Accept_Ranges="bytes")
            elif part:
                self._start(
                    HTTPStatus.PARTIAL_CONTENT, len(part), kind, Content_Range=f"bytes {part[0]}-{part[-1]}/{size}"
                )
            else:
                self._refuse(HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE, Content_Range=f"bytes */{size}")
            if part and self.command != "HEAD":
                self.connection.sendfile(stream, part.start, len(part))

    def _answer(self, address: str) -> None:
        site, kind = self.server.site, _TYPES.get(PurePosixPath(address).suffix, "application/octet-stream")
        zips = "gzip" in self.headers.get("Accept-Encoding", "") and kind in _TYPES.values()
        encoding = {"Content_Encoding": "gzip"} if zips else {}
        if path := site.store_file(address):
            self._send_file(path, kind)
        elif asset := site.assets.get(address):
            self._send(_zipped(asset) if zips else asset.read_bytes(), kind, **encoding)  # type: ignore[arg-type]
        elif (made := site.made_file(address)) is not None:
            self._send(gzip.compress(made, 1) if zips else made, kind, **encoding)  # type: ignore[arg-type]
        else:
            self._refuse(HTTPStatus.NOT_FOUND)

    def do_GET(self) -> None:
        if not self.server.answers_to(self.headers.get_all("Host", [])):
            self._refuse(HTTPStatus.FORBIDDEN, "This server does not go by that name. Add it with --allow-host.")
            return
        try:
            self._answer(unquote(self.path.partition("?")[0]).removeprefix("/") or "index.html")
        except ConnectionError:
            raise
        except (BmcrError, OSError) as error:
            print(f"Warning: {error}", file=sys.stderr)
            self._refuse(HTTPStatus.INTERNAL_SERVER_ERROR, self.server.site.shelf.plain(error), Connection="close")

    def do_OPTIONS(self) -> None:
        self._send(b"", _TYPES[".txt"], Allow="GET, HEAD")

    def do_POST(self) -> None:
        self._refuse(HTTPStatus.METHOD_NOT_ALLOWED, "The Explorer only reads.", Allow="GET, HEAD", Connection="close")

    do_HEAD = do_GET
    do_PUT = do_PATCH = do_DELETE = do_POST


class Server(ThreadingHTTPServer):
    """`names` are further host names that it answers to, and `origins` the other web sites that may read from it."""

    request_queue_size = 64

    def __init__(
        self, site: ExplorerSite, host: str, port: int, names: Sequence[str] = (), origins: Sequence[str] = ()
    ) -> None:
        self.site, self.origins = site, {origin.rstrip("/") for origin in origins}
        self._names = {name.casefold() for name in ("localhost", host, *names)}
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__((host, port), _Handler)
        except OSError as error:
            if error.errno == errno.EADDRINUSE:
                raise BusyError(
                    f"Port {port} is in use, perhaps by another Explorer. Choose another with --port, "
                    "or let --port 0 find a free one."
                ) from None
            raise UsageError(
                f"Cannot listen on {host!r}, port {port}: {error.strerror}. Check --host and --port."
            ) from None

    def server_bind(self) -> None:
        """Without the look-up of this machine's name that `HTTPServer` makes."""
        socketserver.TCPServer.server_bind(self)

    @property
    def is_local(self) -> bool:
        return ipaddress.ip_address(self.socket.getsockname()[0]).is_loopback

    @property
    def url(self) -> str:
        host = ipaddress.ip_address(self.socket.getsockname()[0])
        shown = "localhost" if host.is_unspecified else f"[{host}]" if host.version == 6 else host
        return f"http://{shown}:{self.server_address[1]}/"

    def answers_to(self, hosts: Sequence[str]) -> bool:
        """Another site can point a name of its own at this machine, and would then be let in by the browser."""
        match = re.fullmatch(r"(?:\[(.+)\]|([^:]+))(?::\d+)?", hosts[0].strip()) if len(hosts) == 1 else None
        name = (match[1] or match[2]).casefold() if match else "?"
        try:
            return ipaddress.ip_address(name).is_loopback or not self.is_local
        except ValueError:
            return name in self._names

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A browser drops the requests that it no longer needs."""
        if not isinstance(sys.exception(), ConnectionError | TimeoutError):
            super().handle_error(request, client_address)

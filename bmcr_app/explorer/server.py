"""The web server of an `ExplorerSite`: a Starlette application, run by uvicorn. Only an `Editor` writes."""

from __future__ import annotations

import errno
import ipaddress
import math
import re
import secrets
import socket
import sys
from collections.abc import Sequence
from pathlib import PurePosixPath

import anyio
import uvicorn
from starlette.applications import Starlette
from starlette.datastructures import Headers
from starlette.middleware import Middleware
from starlette.middleware.cors import CORSMiddleware
from starlette.middleware.gzip import GZipMiddleware
from starlette.requests import Request
from starlette.responses import FileResponse, PlainTextResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from bmcr_app.core.errors import BmcrError, BusyError, UsageError
from bmcr_app.explorer.editing.editor import Editor
from bmcr_app.explorer.editing.routes import editing_routes
from bmcr_app.explorer.site import ExplorerSite

_BINARY = "application/octet-stream"
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".json": "application/json",
    ".txt": "text/plain",
    ".tsv": "text/plain",
    ".svg": "image/svg+xml",
    ".png": "image/png",
}
"""Not from `mimetypes`, which follows the machine's settings: a browser refuses a module of another type."""

_HEADERS = [
    ("Cache-Control", "no-cache"),
    ("X-Content-Type-Options", "nosniff"),
    ("Content-Security-Policy", "frame-ancestors 'self'"),
]
_SANDBOX = {
    "Content-Security-Policy": "sandbox allow-scripts allow-downloads allow-modals allow-popups "
    "allow-popups-to-escape-sandbox"
}
"""Reports and figures are files that anyone may have written, so they get no share in the Explorer's origin."""
_IDLE_CONNECTION_S = 120
_LAST_REQUESTS_S = 1


class _HostGuard:
    """Another site can point a name of its own at this machine, and would then be let in by the browser.

    Starlette's `TrustedHostMiddleware` takes a list of names, and cannot let in every address as `--host 0.0.0.0` must.
    """

    def __init__(self, app: ASGIApp, names: Sequence[str], any_address: bool) -> None:
        self._app, self._names, self._any_address = app, {name.casefold() for name in names}, any_address

    def _answers_to(self, host: str) -> bool:
        match = re.fullmatch(r"(?:\[(.+)\]|([^:]+))(?::\d+)?", host)
        name = (match[1] or match[2]).casefold() if match else "?"
        try:
            return ipaddress.ip_address(name).is_loopback or self._any_address
        except ValueError:
            return name in self._names

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if self._answers_to(Headers(scope=scope).get("host", "")):
            await self._app(scope, receive, send)
        else:
            refusal = PlainTextResponse("This server does not go by that name. Add it with --allow-host.", 403)
            await refusal(scope, receive, send)


class _ShardResponse(FileResponse):
    chunk_size = 2**20
    """A tile is sent in one piece, since each piece costs a change of thread."""


def create_app(
    site: ExplorerSite, names: Sequence[str], origins: Sequence[str], *, any_address: bool, routes: Sequence[Route] = ()
) -> Starlette:
    """`names` are the host names that it answers to, and `origins` the other web sites that may read from it.

    `routes` are answered before the site's own files.
    """
    # Requests that wait for the site's one worker must not use up the threads that read tiles.
    waiting = anyio.CapacityLimiter(math.inf)

    async def answer(request: Request) -> Response:
        address = request.path_params["address"] or "index.html"
        kind = _TYPES.get(PurePosixPath(address).suffix, _BINARY)
        if path := site.store_file(address) or site.assets.get(address):
            return _ShardResponse(path, media_type=kind, stat_result=path.stat())
        if page := await anyio.to_thread.run_sync(site.reports.page, address):
            return Response(page, headers=_SANDBOX, media_type=kind)
        if path := await anyio.to_thread.run_sync(site.reports.file, address):
            return FileResponse(path, headers=_SANDBOX, media_type=kind)
        made = await anyio.to_thread.run_sync(site.made_file, address, limiter=waiting, abandon_on_cancel=True)
        return PlainTextResponse("Not Found", 404) if made is None else Response(made, media_type=kind)

    async def explain(_: Request, error: Exception) -> Response:
        print(f"Warning: {error}", file=sys.stderr)
        return PlainTextResponse(site.shelf.plain(error).encode(errors="replace"), 500)

    readers = [origin.rstrip("/") for origin in origins if origin != "*"]  # each site must be named
    return Starlette(
        routes=[*routes, Route("/{address:path}", answer)],
        exception_handlers={BmcrError: explain, OSError: explain},
        middleware=[
            Middleware(_HostGuard, names, any_address),
            Middleware(CORSMiddleware, readers, ["GET", "HEAD"], ["Range"], expose_headers=["Content-Range"]),
            Middleware(GZipMiddleware, compresslevel=6, exclude_content_types=(_BINARY,)),  # those are packed already
        ],
    )


def _listen(host: str, port: int) -> socket.socket:
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise BusyError(
                f"Port {port} is in use, perhaps by another Explorer. Choose another with --port, "
                "or let --port 0 find a free one."
            ) from None
        raise UsageError(
            f"Cannot listen on {host!r}, port {port}: {error.strerror}. Check --host and --port."
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)  # or a small reply waits 40 ms for its headers
    return listener


class Server:
    """Listens from the start, so that its address can be shown. `names` and `origins` are as for `create_app`.

    With an `editor`, the page that is opened by the `link` can save corrections.
    """

    def __init__(
        self,
        site: ExplorerSite,
        host: str,
        port: int,
        names: Sequence[str] = (),
        origins: Sequence[str] = (),
        editor: Editor | None = None,
    ) -> None:
        self._socket = _listen(host, port)
        address, self.port = self._socket.getsockname()[:2]
        self._address = ipaddress.ip_address(address)
        if editor and not (self.is_local or self._address.is_unspecified):
            self._socket.close()
            raise UsageError(f"Corrections are saved only at this machine's own address, not at {host}. Drop --host.")
        self.token = editor and secrets.token_urlsafe(24)
        routes = editing_routes(editor, self.token) if editor and self.token else []
        config = uvicorn.Config(
            create_app(site, ("localhost", host, *names), origins, any_address=not self.is_local, routes=routes),
            headers=_HEADERS,
            server_header=False,
            proxy_headers=False,
            lifespan="off",
            ws="none",
            log_config=None,
            access_log=False,
            timeout_keep_alive=_IDLE_CONNECTION_S,
            timeout_graceful_shutdown=_LAST_REQUESTS_S,
        )
        self._uvicorn = uvicorn.Server(config)

    def __enter__(self) -> Server:
        return self

    def __exit__(self, *_: object) -> None:
        self._socket.close()

    @property
    def is_local(self) -> bool:
        return self._address.is_loopback

    @property
    def url(self) -> str:
        host = self._address
        shown = "localhost" if host.is_unspecified else f"[{host}]" if host.version == 6 else host
        return f"http://{shown}:{self.port}/"

    @property
    def link(self) -> str:
        """The token follows a #, so a browser sends it to no server and puts it in no Referer."""
        return f"{self.url}#token={self.token}" if self.token else self.url

    def serve_forever(self) -> None:
        """Until Ctrl-C, or `shutdown` from another thread."""
        self._uvicorn.run([self._socket])

    def shutdown(self) -> None:
        self._uvicorn.should_exit = True

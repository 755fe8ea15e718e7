"""The server's routes under `edit/`, and who may write through them."""

from __future__ import annotations

import ipaddress
import json
import secrets
from collections.abc import Awaitable, Callable, Mapping
from functools import partial
from typing import Any

import anyio
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from bmcr_app.explorer.editing.editor import MAX_REQUEST_BYTES, Editor
from bmcr_app.explorer.editing.refusals import RefusalError


def _is_this_machine(name: str | None) -> bool:
    try:
        address = ipaddress.ip_address(name or "")
    except ValueError:
        return name == "localhost"
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback


def _check_writer(request: Request, token: str) -> None:
    """Each check would keep another site's page out by itself.

    A browser sends such a page's request with its `Origin`, and does not let it set the header with the token.
    """
    if not (request.client and _is_this_machine(request.client.host) and _is_this_machine(request.url.hostname)):
        raise RefusalError(
            "Corrections are saved only from the machine that runs the Explorer, at its own address. From another, "
            "forward the port with ssh -L.",
            "forbidden",
        )
    if request.headers.get("origin") not in (None, f"http://{request.headers.get('host')}"):
        raise RefusalError("Another site's page cannot save corrections.", "forbidden")
    if not secrets.compare_digest(request.headers.get("authorization", "").encode(), f"Bearer {token}".encode()):
        raise RefusalError("To save corrections, open the link that `bmcr explore` printed when it started.", "token")


async def _read_request(request: Request) -> Mapping[str, Any]:
    body = bytearray()
    async for piece in request.stream():
        if len(body := body + piece) > MAX_REQUEST_BYTES:
            raise RefusalError(f"A change may take {MAX_REQUEST_BYTES >> 20} MB. Make it in parts.", "too-large")
    try:
        content = json.loads(body)
    except (ValueError, RecursionError):
        content = None
    if not isinstance(content, dict):
        raise RefusalError("A change must be a JSON object.")
    return content


async def _answer(work: Callable[[Request], Awaitable[Mapping[str, Any]]], request: Request) -> Response:
    try:
        content, status = await work(request), 200
    except RefusalError as refusal:
        content, status = {"error": str(refusal), "code": refusal.code}, refusal.status
    return Response(json.dumps(content), status, media_type="application/json")


def editing_routes(editor: Editor, token: str) -> list[Route]:
    """Anyone who can see the results can read their corrections. Writing takes the `token`."""

    async def read(request: Request) -> Mapping[str, Any]:
        return await anyio.to_thread.run_sync(editor.state, request.query_params.get("space"))

    async def write(save: Callable[[Mapping[str, Any]], Mapping[str, Any]], request: Request) -> Mapping[str, Any]:
        _check_writer(request, token)
        return await anyio.to_thread.run_sync(save, await _read_request(request))

    return [
        Route("/edit/state", partial(_answer, read), name="state"),
        Route("/edit/change", partial(_answer, partial(write, editor.change)), methods=["POST"], name="change"),
        Route("/edit/undo", partial(_answer, partial(write, editor.undo)), methods=["POST"], name="undo"),
    ]

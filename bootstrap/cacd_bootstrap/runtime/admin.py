"""The admin API: JSON over HTTP, for holders of the admin token."""

import asyncio
import hmac
import json
import logging
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import partial
from operator import itemgetter
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler

from cacd_bootstrap import limits
from cacd_bootstrap.core.coordinator import Coordinator
from cacd_bootstrap.files import ADMIN_TOKEN_FILE
from cacd_bootstrap.planning.measured import Row, weighted_pairs
from cacd_bootstrap.runtime.server import Server
from cacd_node.errors import CacdError

log = logging.getLogger(__name__)

_Json = dict[str, Any]
_UNCACHED = {"Cache-Control": "no-store"}


@asynccontextmanager
async def admin_api(server: Server, listener: socket.socket, token: str) -> AsyncIterator[None]:
    expected = f"Bearer {token}".encode()

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        shown = request.headers.get("Authorization", "").encode(errors="replace")
        if not hmac.compare_digest(shown, expected):
            cause = f"this needs the admin token, from {ADMIN_TOKEN_FILE} in the state folder"
            return _error(401, cause, {"WWW-Authenticate": "Bearer"})
        try:
            return await handler(request)
        except web.HTTPClientError as error:
            return _error(error.status, error.reason.lower())
        except CacdError as error:
            return _error(409, str(error))

    def answering(call: Callable[[Coordinator], _Json]) -> Handler:
        async def handler(request: web.Request) -> web.Response:
            answer = call(server.core)
            await server.committed()  # show no token or epoch that a crash could take back
            return web.json_response(answer, headers=_UNCACHED)

        return handler

    app = web.Application(middlewares=[guard], client_max_size=limits.MAX_ADMIN_REQUEST)
    app.router.add_get("/api/v1/peers", answering(_peers))
    app.router.add_get("/api/v1/topology", answering(_topology))
    app.router.add_post("/api/v1/tokens", answering(_create_token))
    app.router.add_get("/api/v1/demand", partial(_demand, server))
    app.router.add_post("/api/v1/replan", partial(_replan, server))
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=limits.ADMIN_SHUTDOWN)
    await runner.setup()
    try:
        await web.SockSite(runner, listener).start()
        yield
    finally:
        await runner.cleanup()


def _error(status: int, cause: str, headers: dict[str, str] | None = None) -> web.Response:
    return web.json_response({"error": cause}, status=status, headers=headers)


def _peers(core: Coordinator) -> _Json:
    topology = core.overlay.topology
    segments = topology.layout.segments
    peers = [
        {
            "name": name,
            "state": state,
            "codeword": str(segments[name].codeword) if name in segments else None,
            "degree": len(topology.adjacent.get(name, ())),
            "address": str(address),
        }
        for name, state, address in core.peers()
    ]
    return {"epoch": core.overlay.head.epoch, "peers": peers}


def _topology(core: Coordinator) -> _Json:
    head, topology = core.overlay.head, core.overlay.topology
    return {
        "epoch": head.epoch,
        "layout": head.layout,
        "routing": head.routing,
        "settled": core.settled,
        "peers": [
            {"name": name, "start": start, "length": length}
            for name, (start, length) in topology.layout.segments.items()
        ],
        "direct": topology.direct,
    }


async def _demand(server: Server, _: web.Request) -> web.Response:
    text = await asyncio.to_thread(_demand_as_json, server.core.matrix.rows())
    return web.json_response(text=text, headers=_UNCACHED)


def _demand_as_json(rows: list[Row]) -> str:
    """Pair by pair, so that the event loop gets its turns."""
    pairs = (
        json.dumps({"src": src, "dst": dst, "weight": float(f"{weight:.6g}")})
        for src, dst, weight in sorted(weighted_pairs(rows), key=itemgetter(2), reverse=True)
    )
    return f'{{"pairs": [{", ".join(pairs)}]}}'


async def _replan(server: Server, _: web.Request) -> web.Response:
    hops = (await server.replan()).hops
    answer = {
        "epoch": server.core.overlay.head.layout,
        "hops_before": hops.kept if hops else None,
        "hops_after": hops.replanned if hops else None,
    }
    await server.committed()
    return web.json_response(answer, headers=_UNCACHED)


def _create_token(core: Coordinator) -> _Json:
    token = core.create_token()
    log.info("created a join token")
    return {"token": token.encode()}

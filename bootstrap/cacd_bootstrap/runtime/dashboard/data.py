"""The routes that feed the page. They are no public API: they change whenever the page does."""

import asyncio

from aiohttp import web
from aiohttp.typedefs import Handler

from cacd_bootstrap.runtime import calls
from cacd_bootstrap.runtime.dashboard import limits
from cacd_bootstrap.runtime.dashboard.access import Access
from cacd_bootstrap.runtime.dashboard.assets import HEADERS
from cacd_bootstrap.runtime.dashboard.picture import route
from cacd_bootstrap.runtime.dashboard.snapshots import Snapshots
from cacd_bootstrap.runtime.leadership import Leadership, NotLeading
from cacd_node.errors import InvalidArgument, UnknownPeer
from cacd_node.wire.names import parse_name


def dashboard_data(leadership: Leadership, access: Access) -> web.Application:
    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        if reason := access.why_refused(request):
            refusal = _error(401, reason, open=access.is_open)
            refusal.headers["WWW-Authenticate"] = "Bearer"
            return refusal
        try:
            return await handler(request)
        except InvalidArgument as error:
            return _error(400, str(error))
        except UnknownPeer as error:
            return _error(404, str(error))
        except NotLeading as error:
            return _error(503, str(error))

    answers = _Answers(leadership)
    app = web.Application(middlewares=[guard])
    app.router.add_get("/overlay", answers.overlay)
    app.router.add_get("/route", answers.route)
    app.router.add_get("/policy", answers.policy)
    return app


class _Answers:
    def __init__(self, leadership: Leadership) -> None:
        self._leadership = leadership
        self._snapshots = Snapshots(leadership)
        self._routing = asyncio.Lock()
        self._waiting = 0

    async def overlay(self, request: web.Request) -> web.Response:
        body, gzipped = await self._snapshots.current()
        headers = HEADERS
        if "gzip" in request.headers.get("Accept-Encoding", ""):
            body, headers = gzipped, headers | {"Content-Encoding": "gzip"}
        return web.Response(body=body, content_type="application/json", headers=headers)

    async def policy(self, _: web.Request) -> web.Response:
        return web.json_response(calls.policy(self._leadership.leader().core), headers=HEADERS)

    async def route(self, request: web.Request) -> web.Response:
        src, dst = (parse_name(request.query.get(end, "")) for end in ("from", "to"))
        if self._waiting >= limits.MAX_WAITING_ROUTES:
            return _error(429, "too many routes are being asked for at once")
        self._waiting += 1
        try:
            async with self._routing:
                await asyncio.sleep(0)  # The event loop turns between two routes.
                found = route(self._leadership.leader().core.overlay, src, dst)
        finally:
            self._waiting -= 1
        return web.json_response(found, headers=HEADERS)


def _error(status: int, cause: str, **details: bool) -> web.Response:
    return web.json_response({"error": cause, **details}, status=status, headers=HEADERS)

"""The admin API: JSON over HTTP, for holders of the admin token."""

import asyncio
import hmac
import json
from collections.abc import Callable, Iterable
from functools import partial
from operator import itemgetter
from typing import Any, TypeVar

from aiohttp import web
from aiohttp.typedefs import Handler
from pydantic import ValidationError

from cacd_bootstrap import limits, policy_file
from cacd_bootstrap.files import ADMIN_TOKEN_FILE
from cacd_bootstrap.planning.measured import Row, weighted_pairs
from cacd_bootstrap.runtime import calls
from cacd_bootstrap.runtime.leadership import Leadership, NotLeading
from cacd_bootstrap.runtime.pacing import as_json
from cacd_bootstrap.runtime.server import wall_clock
from cacd_bootstrap.store.protocol import Unavailable
from cacd_node.errors import CacdError, InvalidArgument
from cacd_node.process.monitoring import UNCACHED
from cacd_node.wire.names import quoted

_Json = dict[str, Any]
_Body = TypeVar("_Body", bound=calls.Body)


def admin_api(leadership: Leadership, token: str) -> web.Application:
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
        except InvalidArgument as error:
            return _error(400, str(error))
        except (NotLeading, Unavailable) as error:
            return _error(503, str(error))
        except CacdError as error:
            return _error(409, str(error))

    def answering(call: Callable[..., _Json], body: type[calls.Body] | None = None) -> Handler:
        async def handler(request: web.Request) -> web.Response:
            arguments = [_parsed(body, await request.read())] if body else []
            server = leadership.leader()
            answer = await as_json(call(server.core, *arguments))
            await server.committed()  # show no token or epoch that a crash could take back
            return web.json_response(body=answer, headers=UNCACHED)

        return handler

    app = web.Application(middlewares=[guard])
    app.router.add_get("/peers", answering(calls.peers))
    app.router.add_get("/members", answering(calls.members))
    app.router.add_post("/tags", answering(calls.tag, calls.Retagging))
    app.router.add_get("/status", answering(calls.status))
    app.router.add_post("/approve", answering(calls.approve, calls.Approval))
    app.router.add_post("/revoke", answering(calls.revoke, calls.Named))
    app.router.add_get("/topology", answering(calls.topology))
    app.router.add_post("/tokens", answering(calls.create_token, calls.TokenRequest))
    app.router.add_get("/tokens", answering(calls.tokens))
    app.router.add_delete("/tokens", answering(calls.delete_token, calls.TokenId))
    app.router.add_get("/policy", answering(calls.policy))
    app.router.add_put("/policy", partial(_set_policy, leadership))
    app.router.add_delete("/policy", answering(calls.clear_policy))
    app.router.add_post("/policy/check", answering(calls.check_policy, calls.PolicyQuestion))
    app.router.add_get("/demand", partial(_demand, leadership))
    app.router.add_post("/replan", partial(_replan, leadership))
    return app


def _error(status: int, cause: str, headers: dict[str, str] | None = None) -> web.Response:
    return web.json_response({"error": cause}, status=status, headers=headers)


def _parsed(kind: type[_Body], body: bytes) -> _Body:
    try:
        return kind.model_validate_json(body or b"{}")
    except ValidationError as error:
        first = error.errors(include_input=False)[0]
        where = ".".join(map(str, first["loc"])) or "the body"
        raise InvalidArgument(f"{quoted(where)}: {first['msg']}") from None


async def _set_policy(leadership: Leadership, request: web.Request) -> web.Response:
    body = await request.clone(client_max_size=limits.MAX_POLICY_REQUEST).read()
    new = _parsed(calls.NewPolicy, body)
    rules = await asyncio.to_thread(policy_file.parse, new.text, "the policy")
    server = leadership.leader()
    server.core.policies.set(rules, new.text, wall_clock(), force=new.force)
    answer = calls.policy(server.core)
    await server.committed()
    return web.json_response(answer, headers=UNCACHED)


async def _demand(leadership: Leadership, _: web.Request) -> web.Response:
    text = await asyncio.to_thread(_demand_as_json, leadership.leader().core.matrix.rows())
    return web.json_response(text=text, headers=UNCACHED)


def _demand_as_json(rows: Iterable[Row]) -> str:
    """Encoding pair by pair lets the event loop's thread run in between."""
    pairs = (
        json.dumps({"src": src, "dst": dst, "weight": float(f"{weight:.6g}")})
        for src, dst, weight in sorted(weighted_pairs(rows), key=itemgetter(2), reverse=True)
    )
    return f'{{"pairs": [{", ".join(pairs)}]}}'


async def _replan(leadership: Leadership, _: web.Request) -> web.Response:
    server = leadership.leader()
    hops = (await server.replan()).hops
    answer = {
        "epoch": server.core.overlay.head.layout,
        "hops_before": hops.kept if hops else None,
        "hops_after": hops.replanned if hops else None,
    }
    await server.committed()
    return web.json_response(answer, headers=UNCACHED)

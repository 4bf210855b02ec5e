"""Targets at the two ends of the local socket, over a transport in memory."""

import asyncio
from pathlib import Path

from cacd_node import limits
from cacd_node.api.outbox import Outbox
from cacd_node.core.inbox import Arrival
from cacd_node.errors import CacdError
from cacd_node.local.client import Client
from cacd_node.local.server import LocalServer
from cacd_node.results import Receipt, Trace
from cacd_node.wire.framing import LENGTH, pack
from cacd_node.wire.stream import FrameStream
from tests.fuzzing.scripts import script, steps


class Transport:
    def __init__(self, on_open):
        self.closing = False
        self.stream = FrameStream(limits.MAX_LOCAL_FRAME, on_open, limits.MAX_LOCAL_BYTES)
        self.stream.connection_made(self)

    def write(self, data):
        pass

    def is_closing(self):
        return self.closing

    def abort(self):
        if not self.closing:
            self.closing = True
            asyncio.get_running_loop().call_soon(self.stream.connection_lost, None)

    async def play(self, data):
        for step in steps(data):
            await _settle()
            if not self.closing:
                self.stream.data_received(LENGTH.pack(len(step)) + step)
        await _settle()
        self.abort()
        await _settle()


class ObligingPeer:
    name = "alice"

    def __init__(self):
        self._outbox = Outbox(self._transmit, lambda parcel: None)

    def _transmit(self, parcel):
        if parcel.dst == "bob":
            asyncio.get_running_loop().call_soon(self._outbox.settle, [parcel], Receipt(1, 0.1))

    def open_outbox(self):
        return self._outbox

    async def take(self, topic):
        return await asyncio.Future() if topic else Arrival("bob", b"\x01")

    def put_back(self, topic, arrival):
        pass

    async def probe(self, dst, deadline):
        return Trace(["alice", "bob"], 0.1, "01")

    def status(self):
        return {}


async def _settle():
    for _ in range(4):
        await asyncio.sleep(0)


def _run(work):
    """An event loop only logs what its callbacks raise."""
    failures = []
    with asyncio.Runner() as runner:
        runner.get_loop().set_exception_handler(lambda _, context: failures.append(context))
        result = runner.run(work)
    assert not failures, failures
    return result


def to_daemon(data):
    async def serve():
        transport = Transport(LocalServer(ObligingPeer(), Path())._opened)
        await transport.play(data)
        return transport.stream

    return _run(serve())


def to_client(data):
    async def call():
        client = Client(Path())
        transport = Transport(client._opened)
        calls = [client.status(), client.recv(), client.trace("bob"), client.send("bob", 1)]
        outcomes = asyncio.gather(*calls, return_exceptions=True)
        await transport.play(data)
        return await outcomes

    outcomes = _run(call())
    for outcome, kind in zip(outcomes, (dict, object, Trace, Receipt), strict=True):
        if isinstance(outcome, BaseException) and not isinstance(outcome, CacdError):
            raise outcome
        assert isinstance(outcome, kind | CacdError)
    return outcomes


def call_seeds():
    return [
        script(["send", 1, "bob", "", 1.0, b"\x01"], ["status", 2]),
        script(["send", 1, "carol", "t", None, b"\x01"], ["cancel", 1]),
        script(["recv", 1, ""], ["taken", 1], ["recv", 2, "quiet"], ["recv", 3, ""]),
        script(["trace", 1, "cw:01", 5]),
    ]


def answer_seeds():
    answers = [
        ["ok", 1, {"id": "alice"}],
        ["ok", 2, ["bob", pack({"a": 1})]],
        ["ok", 3, [["alice", "bob"], 0.1, "01"]],
        ["ok", 4, [1, 0.1]],
    ]
    errors = (["error", call, "UnknownPeer", "no"] for call in range(1, 5))
    return [script(["hello", 1, "alice"], *answers), *map(script, answers), script(*errors)]

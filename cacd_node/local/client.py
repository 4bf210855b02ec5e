"""The API through a running daemon's local socket."""

import asyncio
import os
import socket
from itertools import count
from math import inf
from pathlib import Path
from typing import Any

from cacd_node import limits
from cacd_node.api.messenger import Messenger
from cacd_node.api.outbox import Outbox, Parcel
from cacd_node.clock import uptime
from cacd_node.errors import CacdError, DaemonUnavailable, NodeClosed, ProtocolError
from cacd_node.local import protocol
from cacd_node.process.folder import default_state_dir, user_path
from cacd_node.results import Receipt, Trace
from cacd_node.wire.framing import HEARTBEAT, pack, unpack
from cacd_node.wire.names import is_name
from cacd_node.wire.stream import FrameStream, describe

_GREETING = 0  # waited for like the answer to a call
_OTHER_VERSION = "it speaks another version of the local protocol"


def connect(state_dir: str | os.PathLike[str] | None = None) -> "Client":
    """Use with `async with`. The default is CACD_STATE_DIR, or else the daemon's own default."""
    chosen = state_dir or os.environ.get("CACD_STATE_DIR") or default_state_dir("node")
    return Client(user_path(chosen))


class Client(Messenger):
    def __init__(self, state_dir: Path) -> None:
        super().__init__()
        self._state_dir = state_dir
        self._name = ""
        self._stream: FrameStream | None = None
        self._why_closed: CacdError = NodeClosed("use connect() with `async with`")
        self._outbox = Outbox(self._transmit, self._withdraw)
        self._numbers = count(_GREETING + 1)
        self._parcels: dict[int, Parcel] = {}
        self._answers: dict[int, asyncio.Future[Any]] = {}
        self._patient_calls = 0  # those of recv, which may wait for ever
        self._silent_ticks = 0
        self._ticker: asyncio.TimerHandle | None = None

    @property
    def id(self) -> str:
        """Empty until the daemon has joined for the first time."""
        return self._name

    async def status(self) -> dict[str, Any]:
        status = await self._call(next(self._numbers), protocol.STATUS)
        if not isinstance(status, dict):
            raise self._misunderstood()
        return status

    async def _start(self) -> None:
        loop = asyncio.get_running_loop()
        connection = socket.socket(socket.AF_UNIX)
        connection.setblocking(False)
        try:
            with protocol.socket_path(self._state_dir) as path:
                connection.connect(path)  # a local socket connects at once or never
        except OSError as error:
            connection.close()
            absent = isinstance(error, FileNotFoundError | ConnectionRefusedError)
            cause = "start cacd-node, or give its --state-dir" if absent else describe(error)
            raise DaemonUnavailable(f"no daemon answers in {self._state_dir}: {cause}") from None
        greeting = self._answers[_GREETING] = loop.create_future()
        try:
            await loop.create_unix_connection(
                lambda: FrameStream(limits.MAX_LOCAL_FRAME, self._opened, limits.MAX_LOCAL_BYTES),
                sock=connection,
            )
            await _result_of(greeting)
        except BaseException:
            await self._stop()
            raise
        finally:
            del self._answers[_GREETING]

    async def _stop(self) -> None:
        if stream := self._stream:
            self._lose(NodeClosed("the connection to the daemon was closed"))
            stream.close()
            await asyncio.shield(stream.closed)

    def _open_outbox(self) -> Outbox:
        self._open_stream()
        return self._outbox

    async def _take(self, topic: str) -> tuple[str, bytes]:
        call = next(self._numbers)
        self._patient_calls += 1
        try:
            answer = await self._call(call, protocol.RECV, topic)
        finally:
            self._patient_calls -= 1
        match answer:
            case [str(src), bytes(payload), *_]:
                if self._stream:
                    # At once: if the program now exits, the message must not be handed out again.
                    self._stream.write(pack((protocol.TAKEN, call)))
                    self._stream.flush()
                return src, payload
        raise self._misunderstood()

    async def _probe(self, dst: str, deadline: float) -> Trace:
        answer = await self._call(next(self._numbers), protocol.TRACE, dst, _time_left(deadline))
        match answer:
            case [[*path], float(rtt) | int(rtt), str(codeword), *_] if path:
                if all(map(is_name, path)):
                    return Trace(path, rtt, codeword)
        raise self._misunderstood()

    def _misunderstood(self) -> DaemonUnavailable:
        if self._stream:
            self._stream.abort(_OTHER_VERSION)
        return DaemonUnavailable(f"lost the daemon in {self._state_dir}: {_OTHER_VERSION}")

    def _open_stream(self) -> FrameStream:
        if self._stream is None:
            raise type(self._why_closed)(*self._why_closed.args)
        return self._stream

    async def _call(self, call: int, operation: str, *arguments: Any) -> Any:
        self._open_stream()
        answer = self._answers[call] = asyncio.get_running_loop().create_future()
        try:
            self._write((operation, call, *arguments))
            return await _result_of(answer)
        except asyncio.CancelledError:
            self._write((protocol.CANCEL, call))
            raise
        finally:
            del self._answers[call]

    def _transmit(self, parcel: Parcel) -> None:
        call = parcel.handle = next(self._numbers)
        self._parcels[call] = parcel
        timeout = _time_left(parcel.deadline)
        self._write((protocol.SEND, call, parcel.dst, parcel.topic, timeout, parcel.payload))

    def _withdraw(self, parcel: Parcel) -> None:
        self._parcels.pop(parcel.handle, None)
        self._write((protocol.CANCEL, parcel.handle))

    def _write(self, frame: tuple[Any, ...]) -> None:
        if self._stream and not self._stream.write_soon(pack(frame)):
            self._stream.abort("it does not read")

    def _opened(self, stream: FrameStream) -> None:
        def closed(reason: str) -> None:
            if self._stream is stream:
                self._lose(DaemonUnavailable(f"lost the daemon in {self._state_dir}: {reason}"))

        self._stream, stream.on_frames, stream.on_close = stream, self._received, closed
        self._silent_ticks = 0
        self._tick()

    def _received(self, frames: list[bytes]) -> None:
        self._silent_ticks = 0
        for frame in filter(None, frames):
            match unpack(frame, limits.MAX_CONTROL_ITEMS):
                case [protocol.OK, int(call), [int(hops), float(rtt), *_]] if call in self._parcels:
                    self._outbox.settle([self._parcels.pop(call)], Receipt(hops, rtt))
                case [protocol.OK, int(call), answer] if call not in self._parcels:
                    self._answer(call, answer)
                case [protocol.ERROR, int(call), str(kind), str(message)]:
                    error = protocol.error_named(kind, message)
                    if call in self._parcels:
                        self._outbox.settle([self._parcels.pop(call)], error)
                    self._answer(call, error)
                case [protocol.HELLO, protocol.VERSION, str(name), *_]:
                    self._name = name
                    self._answer(_GREETING, None)
                case _:
                    raise ProtocolError(_OTHER_VERSION)

    def _answer(self, call: int, answer: Any) -> None:
        waiting = self._answers.get(call)
        if waiting and not waiting.done():
            waiting.set_result(answer)

    def _tick(self) -> None:
        """The daemon keeps the timeouts, so a frozen one must be noticed here."""
        assert self._stream
        if self._parcels or len(self._answers) > self._patient_calls:
            self._silent_ticks += 1
            self._stream.write_soon(HEARTBEAT)
        if self._silent_ticks > limits.LOCAL_DEAD_TICKS:
            self._stream.abort("it does not answer")
        else:
            self._ticker = asyncio.get_running_loop().call_later(limits.LOCAL_TICK, self._tick)

    def _lose(self, error: CacdError) -> None:
        self._stream, self._why_closed = None, error
        if self._ticker:
            self._ticker.cancel()
        self._parcels.clear()
        self._outbox.fail_all(type(error)(f"{error}; the message arrives once or never"))
        for call in self._answers:
            self._answer(call, error)


async def _result_of(answer: asyncio.Future[Any]) -> Any:
    """Errors travel as results, so that one which nobody awaits any more makes no noise."""
    result = await answer
    if isinstance(result, CacdError):
        raise type(result)(*result.args)
    return result


def _time_left(deadline: float) -> float | None:
    return None if deadline == inf else max(deadline - uptime(), 1e-6)

"""Serves the API to the programs of the state folder's owner."""

import asyncio
import socket
from collections.abc import Coroutine
from pathlib import Path
from typing import Any, Protocol

from cacd_node import limits
from cacd_node.api.messenger import deadline_after
from cacd_node.api.outbox import Outbox, Outcome, Parcel, cost
from cacd_node.core.inbox import Arrival
from cacd_node.errors import (
    CacdError,
    DaemonUnavailable,
    ListenError,
    PayloadTooLarge,
    ProtocolError,
)
from cacd_node.local import protocol
from cacd_node.results import Receipt, Trace
from cacd_node.wire.framing import HEARTBEAT, pack, unpack
from cacd_node.wire.names import parse_destination, parse_name, parse_topic
from cacd_node.wire.stream import FrameStream, describe


class RunningPeer(Protocol):
    @property
    def name(self) -> str: ...

    def open_outbox(self) -> Outbox: ...

    async def take(self, topic: str) -> Arrival: ...

    def put_back(self, topic: str, arrival: Arrival) -> None: ...

    async def probe(self, dst: str, deadline: float) -> Trace: ...

    def status(self) -> dict[str, Any]: ...


class LocalServer:
    """The caller holds the folder's lock, so a socket file that is there is a dead one."""

    def __init__(self, peer: RunningPeer, state_dir: Path) -> None:
        self._peer = peer
        self._state_dir = state_dir
        self._sessions: dict[FrameStream, _Session] = {}
        self._server: asyncio.Server | None = None

    async def start(self) -> None:
        file = self._state_dir / protocol.SOCKET_FILE
        listener = socket.socket(socket.AF_UNIX)
        try:
            file.unlink(missing_ok=True)
            with protocol.socket_path(self._state_dir) as path:
                listener.bind(path)
            file.chmod(0o600)  # nobody can connect before it listens
        except OSError as error:
            listener.close()
            raise ListenError(f"cannot listen on {file}: {describe(error)}") from None
        self._server = await asyncio.get_running_loop().create_unix_server(
            lambda: FrameStream(limits.MAX_LOCAL_FRAME, self._opened, limits.MAX_LOCAL_BYTES),
            sock=listener,
            backlog=limits.MAX_LOCAL_CLIENTS,
        )

    def greet_all(self) -> None:
        for session in self._sessions.values():
            session.greet()

    async def stop(self) -> None:
        if self._server:
            self._server.close()
            self._server = None
            (self._state_dir / protocol.SOCKET_FILE).unlink(missing_ok=True)
        streams = list(self._sessions)
        for stream in streams:
            stream.close()
        await asyncio.gather(*(stream.closed for stream in streams))

    def _opened(self, stream: FrameStream) -> None:
        if len(self._sessions) >= limits.MAX_LOCAL_CLIENTS:
            reason = f"the daemon already serves {limits.MAX_LOCAL_CLIENTS} programs"
            stream.write(pack((protocol.ERROR, 0, DaemonUnavailable.__name__, reason)))
            stream.close()
            return
        session = self._sessions[stream] = _Session(self._peer, stream)
        stream.on_frames = session.received
        stream.on_close = lambda _: self._sessions.pop(stream).end()
        session.greet()


class _Session:
    def __init__(self, peer: RunningPeer, stream: FrameStream) -> None:
        self._peer = peer
        self._stream = stream
        self._parcels: dict[int, tuple[Outbox, Parcel]] = {}
        self._tasks: dict[int, asyncio.Task[None]] = {}
        self._leases: dict[int, tuple[str, Arrival]] = {}  # handed out, but not yet taken
        self._size = 0

    def greet(self) -> None:
        self._write((protocol.HELLO, protocol.VERSION, self._peer.name))

    def received(self, frames: list[bytes]) -> None:
        for frame in frames:
            if frame == HEARTBEAT:
                self._stream.write_soon(HEARTBEAT)
                continue
            match unpack(frame, limits.MAX_PACKET_ITEMS):
                case [protocol.TAKEN, int(call)]:
                    self._end_lease(call)
                case [protocol.CANCEL, int(call)]:
                    self._cancel(call)
                case [str(operation), int(call), *arguments]:
                    if call in self._parcels or call in self._tasks or call in self._leases:
                        raise ProtocolError("a call number that is in use")
                    try:
                        self._begin(operation, call, arguments)
                    except CacdError as error:
                        self._fail(call, error)
                case _:
                    raise ProtocolError("a frame that is no call")

    def end(self) -> None:
        # Leases go back to the front of the inbox, so the latest goes first.
        for call in (*self._tasks, *reversed(self._parcels), *reversed(self._leases)):
            self._cancel(call)

    def _begin(self, operation: str, call: int, arguments: list[Any]) -> None:
        if self._size >= limits.MAX_LOCAL_BYTES:
            raise DaemonUnavailable("this program has too many calls in progress")
        match operation, arguments:
            case protocol.SEND, [dst, topic, timeout, bytes(payload)]:
                self._send(call, parse_name(dst), parse_topic(topic), timeout, payload)
            case protocol.TRACE, [dst, timeout]:
                dst, deadline = parse_destination(dst), deadline_after(timeout)
                self._spawn(call, self._trace(call, dst, deadline))
            case protocol.RECV, [topic]:
                self._spawn(call, self._lease(call, parse_topic(topic)))
            case protocol.STATUS, []:
                self._write((protocol.OK, call, self._peer.status()))
            case _:
                raise ProtocolError("the daemon does not know this call; is it an older release?")

    def _send(self, call: int, dst: str, topic: str, timeout: Any, payload: bytes) -> None:
        def settled(outcome: Outcome) -> None:
            self._size -= cost(self._parcels.pop(call)[1])
            if isinstance(outcome, Receipt):
                self._write((protocol.OK, call, (outcome.hops, outcome.rtt)))
            elif outcome:
                self._fail(call, outcome)

        if len(payload) > limits.MAX_PACKED_PAYLOAD:
            raise PayloadTooLarge(f"the payload is over the limit of {limits.MAX_PAYLOAD:,} bytes")
        outbox = self._peer.open_outbox()
        parcel = Parcel(dst, topic, payload, deadline_after(timeout), settled)
        self._parcels[call] = (outbox, parcel)
        self._size += cost(parcel)
        outbox.submit(parcel)

    async def _trace(self, call: int, dst: str, deadline: float) -> None:
        trace = await self._peer.probe(dst, deadline)
        self._write((protocol.OK, call, (trace.path, trace.rtt, trace.codeword)))

    async def _lease(self, call: int, topic: str) -> None:
        arrival = await self._peer.take(topic)
        self._leases[call] = (topic, arrival)
        self._size += len(arrival.payload) + limits.MESSAGE_OVERHEAD
        self._write((protocol.OK, call, arrival))

    def _end_lease(self, call: int) -> tuple[str, Arrival] | None:
        lease = self._leases.pop(call, None)
        if lease:
            self._size -= len(lease[1].payload) + limits.MESSAGE_OVERHEAD
        return lease

    def _spawn(self, call: int, work: Coroutine[Any, Any, None]) -> None:
        def done(task: asyncio.Task[None]) -> None:
            del self._tasks[call]
            self._size -= limits.LOCAL_TASK_OVERHEAD
            try:
                if not task.cancelled():
                    task.result()
            except CacdError as error:
                self._fail(call, error)

        self._size += limits.LOCAL_TASK_OVERHEAD
        self._tasks[call] = asyncio.create_task(work)
        self._tasks[call].add_done_callback(done)

    def _cancel(self, call: int) -> None:
        if call in self._tasks:
            self._tasks[call].cancel()
        if call in self._parcels:
            outbox, parcel = self._parcels[call]
            outbox.cancel(parcel)
        if lease := self._end_lease(call):
            self._peer.put_back(*lease)

    def _fail(self, call: int, error: CacdError) -> None:
        self._write((protocol.ERROR, call, type(error).__name__, str(error)))

    def _write(self, answer: tuple[Any, ...]) -> None:
        if not self._stream.write_soon(pack(answer)):
            self._stream.abort("it does not read its answers")

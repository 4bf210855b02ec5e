"""The shell around the core: its sockets, its timer, its store and its planner."""

import asyncio
import logging
import socket
import ssl
import sys
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from itertools import count
from time import monotonic
from typing import NoReturn

from cacd_bootstrap import limits
from cacd_bootstrap.core.coordinator import Coordinator
from cacd_bootstrap.core.effects import Action, Close, Log, Send, StartReview
from cacd_bootstrap.planning.review import Decision
from cacd_bootstrap.planning.snapshot import Snapshot
from cacd_bootstrap.runtime.arrivals import Arrivals, Event
from cacd_bootstrap.runtime.garbage import collect_garbage
from cacd_bootstrap.runtime.history import History
from cacd_bootstrap.runtime.planner import PlanFailed, Planner
from cacd_bootstrap.store.protocol import Store, Unavailable
from cacd_node.limits import ACCEPT_BATCH, MAX_FRAME_TO_COORDINATOR, MAX_JOIN_FRAME
from cacd_node.process.acceptor import accept_forever
from cacd_node.wire.control import Welcome
from cacd_node.wire.stream import FrameStream

log = logging.getLogger(__name__)


def wall_clock() -> datetime:
    return datetime.now(UTC)


class Server:
    def __init__(self, core: Coordinator, store: Store, planner: Planner) -> None:
        self.core = core
        self.history = History(core)
        self.arrivals = Arrivals(self._handle)
        self._store = store
        self._planner = planner
        self._ids = count(1)
        self._streams: dict[int, FrameStream] = {}
        self._closing: dict[int, FrameStream] = {}  # oldest first
        self._greeted: dict[int, float] = {}  # when, until they are welcomed
        self._wakeup = asyncio.Event()
        self._awaiting_commit: list[asyncio.Future[bool]] = []  # False: the term ended first
        self._committing: asyncio.Task[None] | None = None
        self._ended = False
        self._tasks = asyncio.TaskGroup()

    async def run(self, listener: socket.socket, context: ssl.SSLContext) -> None:
        """A store failure ends the run, because what cannot be saved must not be published."""
        sys.setswitchinterval(limits.THREAD_SWITCH_INTERVAL)
        try:
            async with self._tasks:
                self._tasks.create_task(
                    accept_forever(
                        listener,
                        lambda: context,
                        lambda: FrameStream(MAX_JOIN_FRAME, self.opened),
                        limits.MAX_HANDSHAKES,
                        self.core.counters,
                        self._room_to_accept,
                    )
                )
                self._tasks.create_task(self.arrivals.run())
                self._tasks.create_task(self.history.run())
                self._tasks.create_task(collect_garbage(self.core))
                await self._pump()
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None
        finally:
            self._end()
            if self._committing:  # a thread cannot be cancelled, nor the store closed under it
                await asyncio.gather(self._committing, return_exceptions=True)

    async def _room_to_accept(self, handshakes: Iterable[float]) -> None:
        """After a restart all redial at once, and each would be closed to make way for the next."""
        await self.arrivals.caught_up()
        while True:
            lately = monotonic() - limits.JOINING_GRACE
            recent = sum(began > lately for began in (*handshakes, *self._greeted.values()))
            if recent + ACCEPT_BATCH <= limits.MAX_HANDSHAKES:
                return
            await asyncio.sleep(limits.JOINING_GRACE / 100)

    def _end(self) -> None:
        self._ended = True
        for stream in list(self._streams.values()):
            stream.abort()
        self._wake(len(self._awaiting_commit), durable=False)

    async def committed(self) -> None:
        """Returns once everything that the core has done so far is durable.

        Like `replan`, it raises Unavailable if the term ends first.
        """
        self._wakeup.set()
        await self._next_commit()

    async def replan(self) -> Decision:
        """Returns once the new plan is in force."""
        request = self.core.replan(monotonic())
        await self.committed()
        while (outcome := self.core.outcome_of(request)) is None:
            await self._next_commit()
        if isinstance(outcome, str):
            raise PlanFailed(outcome)
        return outcome

    async def _next_commit(self) -> None:
        if not self._ended:
            self._awaiting_commit.append(done := asyncio.get_running_loop().create_future())
            if await done:
                return
        raise Unavailable("it stopped leading during this call, which may have taken effect")

    def _wake(self, how_many: int, *, durable: bool) -> None:
        for done in self._awaiting_commit[:how_many]:
            if not done.cancelled():
                done.set_result(durable)
        del self._awaiting_commit[:how_many]

    async def _pump(self) -> NoReturn:
        """Whatever arrives during one commit shares the next, so a burst costs few disk syncs."""
        while True:
            self._wakeup.clear()
            self.core.tick(monotonic(), self.arrivals.lag)
            effects = self.core.take_effects()
            waiting = len(self._awaiting_commit)
            if effects.changes:
                await self._commit(effects.changes)
            self._store.confirm()  # after a pause, even what needs no write may be out of date
            self._perform(effects.actions)
            self._wake(waiting, durable=True)
            with suppress(TimeoutError):
                async with asyncio.timeout(self.core.wake_at - monotonic()):
                    await self._wakeup.wait()

    async def _commit(self, changes: dict[str, bytes | None]) -> None:
        self._committing = asyncio.create_task(asyncio.to_thread(self._store.commit, changes))
        await asyncio.wait([self._committing])  # From Python 3.14, `shield` would log its error.
        self._committing.result()

    def _perform(self, actions: list[Action]) -> None:
        written = set()
        for action in actions:
            match action:
                case Send(connection, message) if stream := self._streams.get(connection):
                    written.add(stream)
                    if isinstance(message, Welcome):
                        stream.allow_frames(MAX_FRAME_TO_COORDINATOR)
                        del self._greeted[connection]
                    if not stream.write(message.encode()):
                        stream.abort("it does not read what it is sent")
                case Close(connection) if stream := self._streams.get(connection):
                    self._close(connection, stream)
                case StartReview(snapshot):
                    self._tasks.create_task(self._review(snapshot))
                case Log(level, text):
                    log.log(level, "%s", text)
        for stream in written:
            stream.flush()

    def _close(self, connection: int, stream: FrameStream) -> None:
        stream.close()
        self._closing[connection] = stream
        if len(self._closing) > limits.MAX_CLOSING:
            self._closing.pop(next(iter(self._closing))).abort()

    async def _review(self, snapshot: Snapshot) -> None:
        try:
            decision = await self._planner.decide(snapshot)
        except PlanFailed as error:
            self.core.review_failed(str(error), monotonic())
        else:
            self.core.review_finished(decision, monotonic())
        self._wakeup.set()

    def opened(self, stream: FrameStream) -> None:
        connection = next(self._ids)
        stream.read_at_most(limits.READ_BYTES)
        stream.on_frames = partial(self.arrivals.put, connection, stream)
        stream.on_close = partial(self._on_close, connection)
        self._streams[connection], self._greeted[connection] = stream, monotonic()
        self.core.connected(connection, stream.remote_host)
        self._wakeup.set()

    def _on_close(self, connection: int, reason: str) -> None:
        stream = self._streams.pop(connection)
        self.core.counters["protocol_errors"] += stream.misbehaved
        self._closing.pop(connection, None)
        self._greeted.pop(connection, None)
        self.arrivals.put(connection, stream, [reason])

    def _handle(self, connection: int, event: Event) -> bool:
        self._wakeup.set()
        try:
            if isinstance(event, str):
                self.core.disconnected(connection, event, monotonic())
            else:
                self.core.received(connection, event, monotonic(), wall_clock())
        except Exception:  # No event may end the other peers' connections.
            log.exception("an internal error closes a connection")
            if stream := self._streams.get(connection):
                stream.abort("an internal error")
        return self.core.is_open(connection)

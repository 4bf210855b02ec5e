"""A running coordinator whose peers are stand-ins in its own process, and what each event costs."""

import asyncio
import socket
import ssl
from collections import deque
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass
from math import inf
from random import Random
from time import monotonic, thread_time
from typing import Any, cast

from benchmarks.stand_in import StandIn, identity_of
from cacd_bootstrap.core.authority import Authority
from cacd_bootstrap.core.backlog import finish
from cacd_bootstrap.core.coordinator import Config, Coordinator
from cacd_bootstrap.core.saved import Binding, Head, Place, SavedAuthority
from cacd_bootstrap.limits import SILENT_SWEEPS
from cacd_bootstrap.planning.demand import Demand
from cacd_bootstrap.planning.planner import PlanOptions
from cacd_bootstrap.runtime.planner import Planner
from cacd_bootstrap.runtime.server import Server, wall_clock
from cacd_bootstrap.store.protocol import Store
from cacd_node.limits import PULSE_INTERVAL
from cacd_node.overlay.topology import Topology
from cacd_node.wire.control import Leave
from cacd_node.wire.features import ALL_FEATURES

HOST = "192.0.2.1"
TURN = 1024  # frames that arrive in one turn of the loop, at most, as with real sockets


@dataclass
class Cost:
    busy: float = 0  # processor time in the core, and for carrying out its actions
    longest: float = 0  # from one turn of the loop to the next
    longest_commit: float = 0  # No beat goes out meanwhile.
    sent: int = 0
    told: int = 0
    saved: int = 0


class _Stream:
    """What the server uses of a FrameStream."""

    remote_host, misbehaved = HOST, False
    on_frames: Callable[[list[bytes]], None]
    on_close: Callable[[str], None]

    def __init__(self, population: "Population", name: str) -> None:
        self.peer = StandIn(name, population.alive, population.names, self._send)
        self._population = population

    def _send(self, frame: bytes) -> None:
        self._population.inbound.append((self, frame))

    def write(self, frame: bytes) -> bool:
        self._population.outbound.append((self, frame))
        self._population.has_frames.set()
        return True

    def close(self) -> None:
        asyncio.get_running_loop().call_soon(self.on_close, "closed")

    def flush(self, *_: object) -> None:
        pass

    abort = allow_frames = read_at_most = set_reading = flush


class Population:
    def __init__(self, core: Coordinator, store: Store, demand: Demand) -> None:
        self.names = demand.names
        self.alive: dict[str, StandIn] = {}
        self.inbound: deque[tuple[_Stream, bytes]] = deque()
        self.outbound: deque[tuple[_Stream, bytes]] = deque()
        self.has_frames = asyncio.Event()
        self.pulses = True
        self.server = Server(core, cast(Store, self), Planner(demand, PlanOptions()))
        self.confirm, self._store = store.confirm, store
        self._streams: dict[str, _Stream] = {}
        self._cost = Cost()
        for method in ("connected", "received", "tick"):
            self._time(core, method)
        self._time(self.server, "_perform")
        self._own = 0.0  # the time of the stand-ins, in all

    def _time(self, owner: object, name: str) -> None:
        method = getattr(owner, name)

        def timed(*arguments: object) -> None:
            began = thread_time()
            method(*arguments)
            self._cost.busy += thread_time() - began

        setattr(owner, name, timed)

    def commit(self, changes: Mapping[str, bytes | None]) -> None:
        self._cost.saved += sum(len(key) + len(value or b"") for key, value in changes.items())
        began = monotonic()
        self._store.commit(changes)
        self._cost.longest_commit = max(self._cost.longest_commit, monotonic() - began)

    def tally(self) -> Cost:
        """Since the last call."""
        cost, self._cost = self._cost, Cost()
        return cost

    def join(self, name: str) -> StandIn:
        self._streams[name] = stream = _Stream(self, name)
        self.server.opened(cast(Any, stream))
        return stream.peer

    def leave(self, name: str) -> None:
        if (stream := self._streams.get(name)) and stream.peer.is_welcome:
            del self._streams[name]
            stream.peer.stop()
            self.inbound.append((stream, Leave().encode()))

    async def until(self, condition: Callable[[], object]) -> None:
        while self.inbound or self.outbound or self.server.arrivals.lag or not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.02)

    @asynccontextmanager
    async def served(self) -> AsyncIterator[None]:
        with socket.create_server(("127.0.0.1", 0)) as unused:
            async with asyncio.TaskGroup() as group:
                running = self.server.run(unused, ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER))
                jobs = running, self._carry(), self._pulse(), self._watch_the_loop()
                tasks = list(map(group.create_task, jobs))
                yield
                for task in tasks:
                    task.cancel()

    def connect_all(self) -> None:
        """Before it is served, so that no time passes for the coordinator."""
        self._streams = {name: _Stream(self, name) for name in self.names}
        for stream in self._streams.values():
            self.server.opened(cast(Any, stream))
            self._exchange()
        for stream in self._streams.values():
            stream.peer.tick(inf)
            self._exchange()
        table = self.server.core._control.connections
        for number, stream in enumerate(self._streams.values(), 1):
            connection = table.get(number)
            assert connection
            table.expect(connection, SILENT_SWEEPS + int(stream.peer.stagger(monotonic())))

    def _exchange(self) -> None:
        while True:
            while self.inbound:
                stream, frame = self.inbound.popleft()
                stream.on_frames([frame])
            finish(self.server.arrivals.turns())
            self.server._perform(self.server.core.take_effects().actions)
            if not self.outbound:
                return
            while self.outbound:
                stream, frame = self.outbound.popleft()
                stream.peer.received(frame, monotonic())

    async def _carry(self) -> None:
        while True:
            await self.has_frames.wait()
            began = thread_time()
            while self.outbound:
                stream, frame = self.outbound.popleft()
                stream.peer.received(frame, monotonic())
                self._cost.sent += len(frame)
                self._cost.told += b"assign" in frame[:16]
            self._own += thread_time() - began
            for _ in range(min(len(self.inbound), TURN)):
                stream, frame = self.inbound.popleft()
                stream.on_frames([frame])
            if not (self.inbound or self.outbound):
                self.has_frames.clear()
            await asyncio.sleep(0)

    async def _pulse(self) -> None:
        while True:
            round_began, streams = monotonic(), list(self._streams.values())
            for first in range(0, len(streams), step := len(streams) // 100 + 1):
                await asyncio.sleep(
                    round_began + PULSE_INTERVAL * first / len(streams) - monotonic()
                )
                while not self.pulses:  # noqa: ASYNC110
                    await asyncio.sleep(0.01)
                began, now = thread_time(), monotonic()
                for stream in streams[first : first + step]:
                    stream.peer.tick(now)
                self._own += thread_time() - began
                self.has_frames.set()
            await asyncio.sleep(PULSE_INTERVAL / 100)

    async def _watch_the_loop(self) -> None:
        while True:
            began = monotonic() - self._own
            await asyncio.sleep(0.005)
            self._cost.longest = max(self._cost.longest, monotonic() - self._own - began - 0.005)


def population_of(planned: Topology, demand: Demand, store: Store) -> Population:
    """Its coordinator has just started on a store that holds `planned`."""
    authority = Authority.create(bytes(32), wall_clock())
    entry = SavedAuthority(seed=authority.seed, certificate=authority.certificate)
    stored = {"authority": entry.encode(), "head": Head(epoch=1, layout=1).encode()}
    where: dict[str, Any] = {
        "host": HOST,
        "port": 7000,
        "candidates": [f"{HOST}:7000"],
        "seen": HOST,
    }
    common: dict[str, Any] = {"epoch": 1, "basis": b"", "features": ALL_FEATURES, "surveyed": True}
    for name, segment in planned.layout.segments.items():
        identity = identity_of(name)
        keys: dict[str, Any] = {"key": identity.public_key, "session_key": identity.session_key}
        stored[f"name/{name}"] = Binding(ephemeral=False, **keys).encode()
        place = Place(name=name, **keys | common | where | segment._asdict())
        stored[f"place/{name}"] = place.encode()
    stored |= {f"direct/{a}/{b}": b"" for a, b in planned.direct}
    store.commit(stored)
    core = Coordinator(stored, Config(open_to_all=True), Random(0), monotonic(), wall_clock())
    return Population(core, store, demand)

"""One real coordinator holds the TLS connections of thousands of stand-in peers, under churn.

Half way it is killed and started again. Fails if it evicts a peer that is alive, or keeps one of
the few that crash.
"""

import argparse
import asyncio
import re
import socket
import sys
from collections import Counter, deque
from contextlib import ExitStack, suppress
from itertools import count
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory
from time import monotonic

import aiohttp
import numpy as np
import psutil

from benchmarks.stand_in import StandIn
from cacd_node import limits
from cacd_node.process.running import allow_many_sockets, run
from cacd_node.trust.tls import joining_context
from cacd_node.wire.control import Leave
from cacd_node.wire.stream import FrameStream

FIRST_JOINS_PER_SECOND = 70
CRASHES = 5  # in each half, at its start
HOST = "127.0.0.1"


class Fleet:
    def __init__(self, port: int, size: int) -> None:
        self.names = [f"peer-{number}" for number in range(size)]
        self.peers: dict[str, StandIn] = {}  # those that are alive
        self.streams: dict[str, FrameStream] = {}
        self.joins: list[float] = []  # seconds until placed
        self.counts: Counter[str] = Counter()
        self._port, self._tls, self._rng = port, joining_context(), Random(0)
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._silent_pulses: Counter[str] = Counter()

    def start(self, name: str) -> None:
        def send(frame: bytes) -> None:
            self.streams[name].write_soon(frame)

        peer = StandIn(name, self.peers, self.names, send)
        self._tasks[name] = asyncio.create_task(self._keep_connected(peer))

    def stop(self, name: str, *, cleanly: bool) -> None:
        self._tasks.pop(name).cancel()
        self.peers[name].stop()
        if stream := self.streams.pop(name, None):
            stream.on_frames = lambda _: None
            stream.write_soon(Leave().encode()) if cleanly else stream.abort()

    async def _keep_connected(self, peer: StandIn) -> None:
        """With a real peer's timeouts and back-off."""
        name, began, ceiling = peer.name, monotonic(), limits.REDIAL_FIRST

        def received(frames: list[bytes]) -> None:
            was_placed, self._silent_pulses[name] = peer.is_placed, 0
            for frame in frames:
                peer.received(frame, monotonic())
            if peer.is_placed > was_placed:
                self.joins.append(monotonic() - began)

        def opened(stream: FrameStream) -> None:
            stream.on_frames, self.streams[name] = received, stream

        while True:
            with suppress(OSError):
                async with asyncio.timeout(limits.CONNECT_TIMEOUT):
                    _, stream = await asyncio.get_running_loop().create_connection(
                        lambda: FrameStream(limits.MAX_FRAME, opened),
                        HOST,
                        self._port,
                        ssl=self._tls,
                    )
                self.counts["connections made"] += 1
                await asyncio.shield(stream.closed)
                ceiling = limits.REDIAL_FIRST if peer.is_welcome else ceiling
                peer.is_welcome = False
                del self.streams[name]
            await asyncio.sleep(ceiling * self._rng.uniform(0.5, 1))
            ceiling = min(2 * ceiling, limits.REDIAL_LONGEST)

    async def pulse(self) -> None:
        while True:
            began, names = monotonic(), list(self.peers)
            for part in range(100):
                await asyncio.sleep(began + limits.PULSE_INTERVAL * (part + 1) / 100 - monotonic())
                for name in filter(self.streams.__contains__, names[part::100]):
                    self._silent_pulses[name] += self.peers[name].tick(monotonic())
                    if self._silent_pulses[name] > limits.DEAD_PULSES:
                        self._silent_pulses[name] = 0
                        self.streams[name].abort()

    async def all_welcome(self) -> None:
        while not all(self.peers[name].is_welcome for name in self.names if name in self.peers):  # noqa: ASYNC110
            await asyncio.sleep(0.5)

    async def churn(self, rate: float) -> None:
        """Each visitor stays for half a minute."""
        visitors, began = deque[str](), monotonic()
        for number in count():
            await asyncio.sleep(began + number / rate - monotonic())
            visitors.append(f"visitor-{number}")
            self.start(visitors[-1])
            self.counts["joins"] += 1
            if len(visitors) > 30 * rate:
                self.stop(visitors.popleft(), cleanly=True)
                self.counts["leaves"] += 1


class Daemon:
    def __init__(self, stack: ExitStack, folder: Path, store: str | None) -> None:
        with socket.create_server((HOST, 0)) as one, socket.create_server((HOST, 0)) as other:
            self.port, self.http = one.getsockname()[1], other.getsockname()[1]
        self.log = folder / "log"
        self._stack = stack
        self._command = [
            *(
                sys.executable,
                "-m",
                "cacd_bootstrap",
                "--open",
                "--state-dir",
                str(folder / "state"),
            ),
            *("--listen", f"{HOST}:{self.port}", "--http", f"{HOST}:{self.http}"),
            *(["--store", store] if store else []),
        ]

    def start(self) -> None:
        with self.log.open("a") as log:
            self.process = self._stack.enter_context(psutil.Popen(self._command, stderr=log))
        self._stack.callback(self.kill, self.process)

    @staticmethod
    def kill(process: psutil.Popen) -> None:
        with suppress(psutil.NoSuchProcess):
            process.kill()

    async def watch(self, seconds: float) -> str:
        """Scrapes its metrics once a second."""
        waits, memory, before, began = [], 0, self.process.cpu_times(), monotonic()
        async with aiohttp.ClientSession(raise_for_status=True) as http:
            while (asked := monotonic()) < began + seconds:
                await (await http.get(f"http://{HOST}:{self.http}/metrics")).read()
                waits.append(1e3 * (monotonic() - asked))
                memory = max(memory, self.process.memory_info().rss)
                await asyncio.sleep(1)
        spent = np.subtract(self.process.cpu_times(), before) / (monotonic() - began)
        return (
            f"{spent[:2].sum():.0%} of a core, and {spent[2:4].sum():.0%} in its planner; "
            f"at most {memory >> 20} MiB; "
            f"/metrics in {np.median(waits):.0f} ms, at most {max(waits):.0f}"
        )


async def measure(peers: int, rate: float, duration: float, store: str | None) -> None:
    allow_many_sockets()
    with TemporaryDirectory() as folder, ExitStack() as stack:
        daemon = Daemon(stack, Path(folder), store)
        daemon.start()
        fleet = Fleet(daemon.port, peers)
        background = [asyncio.create_task(fleet.pulse())]
        for name in fleet.names:
            fleet.start(name)
            await asyncio.sleep(1 / FIRST_JOINS_PER_SECOND)
        await fleet.all_welcome()
        background.append(asyncio.create_task(fleet.churn(rate)))
        await asyncio.sleep(30)
        crashed = set[str]()
        for half in ("before", "after"):
            fleet.joins.clear()
            fleet.counts.clear()
            for name in fleet.names[-len(crashed) - CRASHES :][:CRASHES]:
                fleet.stop(name, cleanly=False)
                crashed.add(name)
            report = await daemon.watch(duration)
            median, tail = np.percentile(fleet.joins, [50, 99])
            print(f"{half} the restart: {len(fleet.streams):,} connections, {dict(fleet.counts)}")
            print(f"  {report}; a join in {median:.2f} s, 99% in {tail:.1f}", flush=True)
            if half == "before":
                daemon.kill(daemon.process)
                daemon.process.wait()
                began = monotonic()
                daemon.start()
                await asyncio.sleep(1)
                await fleet.all_welcome()
                print(f"all are back {monotonic() - began:.0f} s after the kill", flush=True)
        log = daemon.log.read_text()
    evicted = set(re.findall(r"evicted (\S+):", log))
    full, moved = log.count("a full re-plan, with"), log.count("dropped, with")
    print(f"{full} full re-plans, and {moved} moves of direct links")
    print(f"evicted: {len(crashed & evicted)} of {len(crashed)} that crashed,", end=" ")
    print(f"and {len(evicted & fleet.peers.keys())} that are alive")
    if evicted & fleet.peers.keys() or crashed - evicted:
        raise SystemExit(1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", type=int, default=10_000)
    parser.add_argument("--rate", type=float, default=10, help="joins a second, and as many leaves")
    parser.add_argument("--duration", type=float, default=300, help="seconds, of each half")
    parser.add_argument("--store", help="the URL of an empty store on etcd; by default, SQLite")
    run(measure(**vars(parser.parse_args())))


if __name__ == "__main__":
    main()

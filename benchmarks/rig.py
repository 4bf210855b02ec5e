"""Real peer processes under steady traffic, with each message's latency, order and fate."""

import asyncio
import math
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import AsyncExitStack, asynccontextmanager
from itertools import count
from pathlib import Path
from time import monotonic
from typing import NamedTuple

import numpy as np

from cacd_bootstrap.planning.demand import Demand
from cacd_node import Node
from cacd_node.errors import DaemonUnavailable, DeliveryError
from cacd_node.limits import SEND_TIMEOUT
from cacd_node.overlay.topology import Pair
from cacd_node.process.running import allow_many_sockets
from cacd_tools.admin import Admin, read_admin_token, read_endpoints
from cacd_tools.testbed.cluster import ANY_PORT, Cluster
from cacd_tools.testbed.delay_proxy import DelayProxy
from cacd_tools.testbed.processes import Processes

DRAIN = 1.0  # for the last messages to be read, and for any duplicate to show
VISITORS = 10  # at any time, so each stays for this many seconds
VISIT_TOPIC = "visit"
ACKNOWLEDGED = "acknowledged"
ERRORS_SHOWN = 10


@asynccontextmanager
async def overlay(
    names: list[str], *coordinator_flags: str, declared: Demand | None = None, delay: float = 0
) -> AsyncIterator[Cluster]:
    allow_many_sockets()
    with Processes() as processes:
        async with AsyncExitStack() as connections:
            proxy = DelayProxy(delay) if delay else None
            if proxy:
                connections.push_async_callback(proxy.aclose)
            cluster = Cluster(processes, connections, proxy)
            await cluster.start_coordinator(list(coordinator_flags), declared)
            await cluster.start_peers(names)
            await cluster.settle()
            yield cluster


def processor_time(cluster: Cluster) -> float:
    """Of all the peers. The scheduler's count is exact, unlike the ticks that `ps` shows."""
    tasks = (Path(f"/proc/{cluster.pid(name)}/task") for name in cluster.nodes)
    files = (file for folder in tasks for file in folder.glob("*/schedstat"))
    return sum(int(file.read_text().split()[0]) for file in files) / 1e9


def admin_of(cluster: Cluster) -> Admin:
    folder = cluster.coordinator_dir
    return Admin(read_endpoints(folder)["http"], read_admin_token(folder))


@asynccontextmanager
async def visitors(cluster: Cluster, errors: Counter[str]) -> AsyncIterator[None]:
    """One join and one leave each second. Each visitor exchanges a message with a resident.

    They are `Node`s in this process, because starting an interpreter each second would measure
    little else.
    """
    token = await asyncio.to_thread(admin_of(cluster).create_token)
    residents = list(cluster.nodes.values())

    async def visit(number: int) -> None:
        leaves_at, host = monotonic() + VISITORS, residents[number % len(residents)]
        name = f"visitor-{number}"
        try:
            async with Node(cluster.address, name=name, token=token, listen=ANY_PORT) as visitor:
                for src, dst in ((visitor, host), (host, visitor)):
                    await src.send(dst.id, number, topic=VISIT_TOPIC)
                    await asyncio.wait_for(dst.recv(topic=VISIT_TOPIC), SEND_TIMEOUT)
                await asyncio.sleep(leaves_at - monotonic())
        except (DeliveryError, TimeoutError) as error:
            errors[f"during the visit of {name}: {error!r}"] += 1

    async def arrive() -> None:
        for number in count():
            group.create_task(visit(number))
            await asyncio.sleep(1)

    async with asyncio.TaskGroup() as group:
        arrivals = group.create_task(arrive())
        yield
        arrivals.cancel()


class Sample(NamedTuple):
    sent_at: float
    latency: float
    pair: Pair
    hops: int


class Load:
    """Open loop: a stall delays no later send, so it counts against every message it meets."""

    def __init__(self, cluster: Cluster) -> None:
        self.samples: list[Sample] = []
        self.errors: Counter[str] = Counter()  # of anything but the load's own messages
        self.dead: set[str] = set()  # they send no more, and sends to them must raise
        self.to_the_dead: Counter[str] = Counter()  # by outcome
        self._nodes = cluster.nodes
        self._sent: Counter[Pair] = Counter()
        self._next: Counter[Pair] = Counter()
        self._delivered: Counter[Pair] = Counter()
        self._failed: Counter[tuple[Pair, str]] = Counter()
        self._out_of_turn = 0

    @asynccontextmanager
    async def running(self, demand: Demand, rate: float) -> AsyncIterator[None]:
        async with asyncio.TaskGroup() as readers:
            reading = [readers.create_task(self._read(name)) for name in demand.names]
            async with asyncio.TaskGroup() as senders:
                pacer = senders.create_task(self._pace(demand, rate, senders))
                yield
                pacer.cancel()
            await asyncio.sleep(DRAIN)
            for task in reading:
                task.cancel()

    def conclude(self, promised: Callable[[Pair], bool] = lambda _: True) -> None:
        """Prints the counts, and fails unless every `promised` message arrived once and in order.

        The others may be lost, but not repeated or reordered.
        """
        pairs = list(filter(promised, self._sent))
        sent = sum(self._sent[pair] for pair in pairs)
        delivered = sum(self._delivered[pair] for pair in pairs)
        errors = self.errors.copy()
        for (pair, error), times in self._failed.items():
            if promised(pair):
                errors[f"at {pair[0]}: {error}"] += times
        if self.to_the_dead[ACKNOWLEDGED]:
            errors["a send to a dead peer returned"] = self.to_the_dead[ACKNOWLEDGED]
        print(
            f"{sent:,} sent, {delivered:,} delivered, "
            f"{self._out_of_turn} repeated or out of order, {errors.total():,} errors"
        )
        for error, times in errors.most_common(ERRORS_SHOWN):
            print(f"{times:7,} x {error}")
        if delivered != sent or self._out_of_turn or errors:
            raise SystemExit(1)

    async def _pace(self, demand: Demand, rate: float, senders: asyncio.TaskGroup) -> None:
        rng, began = np.random.default_rng(0), monotonic()
        for index in count():
            await asyncio.sleep(began + index / rate - monotonic())
            senders.create_task(self._send(*demand.sample(1, rng)))

    async def _send(self, pair: Pair) -> None:
        src, dst = pair
        if src in self.dead:
            return
        serial, began, in_vain = self._sent[pair], monotonic(), dst in self.dead
        self._sent[pair] += 1
        try:
            receipt = await self._nodes[src].send(dst, serial)
        except (DeliveryError, DaemonUnavailable) as error:
            self._failed[pair, str(error)] += 1
            outcome = type(error).__name__
        else:
            self.samples.append(Sample(began, monotonic() - began, pair, receipt.hops))
            outcome = ACKNOWLEDGED
        if in_vain:
            self.to_the_dead[outcome] += 1

    async def _read(self, name: str) -> None:
        try:
            async for message in self._nodes[name]:
                pair = (message.src, name)
                self._delivered[pair] += 1
                self._out_of_turn += message.payload < self._next[pair]
                self._next[pair] = max(self._next[pair], message.payload + 1)
        except DaemonUnavailable:
            if name not in self.dead:
                raise


def print_latency(label: str, samples: Iterable[Sample]) -> float:
    """Returns the 99th percentile."""
    latencies = [1000 * sample.latency for sample in samples]
    if not latencies:
        print(f"{label:12}no messages")
        return math.nan
    median, tail, worst = np.percentile(latencies, [50, 99, 100])
    print(
        f"{label:12}{len(latencies):7,} messages: median {median:.1f} ms, "
        f"99th percentile {tail:.1f} ms, longest {worst:.0f} ms"
    )
    return float(tail)

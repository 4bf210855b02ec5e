"""Real peer processes under steady traffic, with each message's latency, order and fate."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator, Iterable
from contextlib import AsyncExitStack, asynccontextmanager
from itertools import count
from time import monotonic
from typing import NamedTuple, NoReturn

import numpy as np

from cacd_bootstrap.planning.demand import Demand
from cacd_node.errors import DeliveryError
from cacd_node.overlay.topology import Pair
from cacd_node.process.running import allow_many_sockets
from cacd_tools.admin import Admin, read_admin_token, read_endpoints
from cacd_tools.testbed.cluster import Cluster
from cacd_tools.testbed.processes import Processes

DRAIN = 1.0  # for the last messages to be read, and for any duplicate to show


@asynccontextmanager
async def overlay(names: list[str], *coordinator_flags: str) -> AsyncIterator[Cluster]:
    allow_many_sockets()
    with Processes() as processes:
        async with AsyncExitStack() as connections:
            cluster = Cluster(processes, connections)
            await cluster.start_coordinator(list(coordinator_flags), None)
            await cluster.start_peers(names)
            await cluster.settle()
            yield cluster


def admin_of(cluster: Cluster) -> Admin:
    folder = cluster.coordinator_dir
    return Admin(read_endpoints(folder)["http"], read_admin_token(folder))


class Sample(NamedTuple):
    sent_at: float
    latency: float


class Load:
    """Open loop: a stall delays no later send, so it counts against every message it meets."""

    def __init__(self, cluster: Cluster) -> None:
        self.samples: list[Sample] = []
        self.errors: Counter[str] = Counter()
        self._nodes = cluster.nodes
        self._sent: Counter[Pair] = Counter()
        self._next: Counter[Pair] = Counter()
        self._delivered = self._out_of_turn = 0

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

    def conclude(self) -> None:
        """Prints the counts, and fails unless every message arrived once and in order."""
        sent = self._sent.total()
        print(
            f"{sent:,} sent, {self._delivered:,} delivered, "
            f"{self._out_of_turn} repeated or out of order, errors: {dict(self.errors) or 'none'}"
        )
        if self._delivered != sent or self._out_of_turn or self.errors:
            raise SystemExit(1)

    async def _pace(self, demand: Demand, rate: float, senders: asyncio.TaskGroup) -> None:
        rng, began = np.random.default_rng(0), monotonic()
        for index in count():
            await asyncio.sleep(began + index / rate - monotonic())
            senders.create_task(self._send(*demand.sample(1, rng)))

    async def _send(self, pair: Pair) -> None:
        serial, began = self._sent[pair], monotonic()
        self._sent[pair] += 1
        try:
            await self._nodes[pair[0]].send(pair[1], serial)
        except DeliveryError as error:
            self.errors[str(error)] += 1
        else:
            self.samples.append(Sample(began, monotonic() - began))

    async def _read(self, name: str) -> NoReturn:
        while True:
            message = await self._nodes[name].recv()
            self._delivered += 1
            self._out_of_turn += message.payload != self._next[message.src, name]
            self._next[message.src, name] = message.payload + 1


def print_latency(label: str, samples: Iterable[Sample]) -> float:
    """Returns the 99th percentile."""
    latencies = [1000 * sample.latency for sample in samples]
    median, tail, worst = np.percentile(latencies, [50, 99, 100])
    print(
        f"{label:12}{len(latencies):7,} messages: median {median:.1f} ms, "
        f"99th percentile {tail:.1f} ms, longest {worst:.0f} ms"
    )
    return float(tail)

"""One join and one leave each second, under traffic between the peers that stay.

The passing peers are `Node`s in this process, because starting an interpreter each second would
measure little else.
"""

import argparse
import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from itertools import count
from time import monotonic

from benchmarks.rig import Load, admin_of, overlay, print_latency
from cacd_bootstrap.planning.demand import Demand
from cacd_node import Node
from cacd_node.process.running import run
from cacd_tools.testbed.cluster import ANY_PORT, Cluster

VISITORS = 10  # at any time, so each stays for this many seconds
STEADY = 15.0


@asynccontextmanager
async def visitors(cluster: Cluster) -> AsyncIterator[None]:
    token = await asyncio.to_thread(admin_of(cluster).create_token)

    async def visit(number: int) -> None:
        leaves_at = monotonic() + VISITORS
        async with Node(cluster.address, name=f"visitor-{number}", token=token, listen=ANY_PORT):
            await asyncio.sleep(leaves_at - monotonic())

    async def arrive() -> None:
        for number in count():
            group.create_task(visit(number))
            await asyncio.sleep(1)

    async with asyncio.TaskGroup() as group:
        arrivals = group.create_task(arrive())
        yield
        arrivals.cancel()


async def measure(peers: int, rate: float, duration: float) -> None:
    demand = Demand.zipf(peers - VISITORS, 1, 0)
    async with overlay(demand.names) as cluster:
        load, before = Load(cluster), await cluster.plan()
        async with load.running(demand, rate):
            await asyncio.sleep(STEADY)
            began = monotonic()
            async with visitors(cluster):
                await asyncio.sleep(duration)
        print(f"{(await cluster.plan())['epoch'] - before['epoch']} epochs")
    print_latency("before", (each for each in load.samples if each.sent_at < began))
    print_latency("under churn", (each for each in load.samples if each.sent_at >= began))
    load.conclude()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", type=int, default=50)
    parser.add_argument("--rate", type=float, default=200, help="messages a second, in all")
    parser.add_argument("--duration", type=float, default=60, help="seconds of churn")
    arguments = parser.parse_args()
    run(measure(arguments.peers, arguments.rate, arguments.duration))


if __name__ == "__main__":
    main()

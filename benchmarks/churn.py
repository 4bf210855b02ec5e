"""One join and one leave each second, under traffic between the peers that stay."""

import argparse
import asyncio
from time import monotonic

from benchmarks.rig import VISITORS, Load, overlay, print_latency, visitors
from cacd_bootstrap.planning.demand import Demand
from cacd_node.process.running import run

STEADY = 15.0


async def measure(peers: int, rate: float, duration: float) -> None:
    demand = Demand.zipf(peers - VISITORS, 1, 0)
    async with overlay(demand.names) as cluster:
        load, before = Load(cluster), await cluster.plan()
        async with load.running(demand, rate):
            await asyncio.sleep(STEADY)
            began = monotonic()
            async with visitors(cluster, load.errors):
                await asyncio.sleep(duration)
        print(f"{(await cluster.plan())['epoch'] - before['epoch']} epochs")
    print_latency("before", (each for each in load.samples if each.sent_at < began))
    print_latency("under churn", (each for each in load.samples if each.sent_at >= began))
    load.conclude()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", type=int, default=50, help=f"{VISITORS} visitors included")
    parser.add_argument("--rate", type=float, default=200, help="messages a second, in all")
    parser.add_argument("--duration", type=float, default=60, help="seconds of churn")
    arguments = parser.parse_args()
    if arguments.peers < VISITORS + 2:
        parser.error(f"--peers must be at least {VISITORS + 2}, since {VISITORS} are visitors")
    run(measure(arguments.peers, arguments.rate, arguments.duration))


if __name__ == "__main__":
    main()

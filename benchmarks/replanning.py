"""Forced full re-plans under steady traffic: what is lost, and what a switch does to latency."""

import argparse
import asyncio
from time import monotonic

from benchmarks.rig import Load, admin_of, overlay, print_latency
from cacd_bootstrap.planning.demand import Demand
from cacd_node import limits
from cacd_node.process.running import run

WARM_UP = 10.0
STEADY = 20.0  # before the re-plans, and again after them
AFTERMATH = limits.UNPLANNED_LINK_GRACE + 0.5  # a switch lasts until the old links have closed


async def measure(peers: int, rate: float, replans: int) -> None:
    demand = Demand.zipf(peers, 1, 0)
    async with overlay(demand.names, "--replan-interval", "inf") as cluster:
        load, admin = Load(cluster), admin_of(cluster)
        async with load.running(demand, rate):
            await asyncio.sleep(WARM_UP)
            await asyncio.to_thread(admin.replan)
            await asyncio.sleep(WARM_UP)
            warm = monotonic()
            await asyncio.sleep(STEADY)
            first = monotonic()
            for _ in range(replans):
                await asyncio.to_thread(admin.replan)
                await asyncio.sleep(AFTERMATH)
            last = monotonic()
            await asyncio.sleep(STEADY)
    samples = [each for each in load.samples if each.sent_at >= warm]
    steady = print_latency("steady", (s for s in samples if not first <= s.sent_at < last))
    during = print_latency("re-planning", (s for s in samples if first <= s.sent_at < last))
    print(f"{replans} re-plans; the 99th percentile is {during / steady:.1f} times the steady one")
    load.conclude()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", type=int, default=50)
    parser.add_argument("--rate", type=float, default=200, help="messages a second, in all")
    parser.add_argument("--replans", type=int, default=20)
    arguments = parser.parse_args()
    run(measure(arguments.peers, arguments.rate, arguments.replans))


if __name__ == "__main__":
    main()

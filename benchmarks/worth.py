"""What following the demand is worth: real peers replay a trace under three layouts.

Latency is from `send` to its acknowledgement. Processor time is that of all the peers, less what
they use when idle. The process that delays the links is not counted.
"""

import argparse
import asyncio
from pathlib import Path
from statistics import mean
from time import monotonic

import numpy as np

from benchmarks.rig import Load, overlay, processor_time
from cacd_bootstrap.demand_files import read_demand
from cacd_bootstrap.planning.demand import Demand
from cacd_node.process.running import run
from cacd_tools.output import note, print_line, print_table

BLIND = "demand-blind"
LAYOUTS = {"adaptive": (), "paper": ("--profile", "paper", "--routing", "paper"), BLIND: ()}
IDLE = 5.0


async def replay(
    demand: Demand, layout: str, delay: float, rate: float, duration: float
) -> tuple[float, list[str]]:
    """The mean latency, and a row of figures. The first half makes the first contacts."""
    declared = None if layout == BLIND else demand
    flags = (*LAYOUTS[layout], "--replan-interval", "inf")
    async with overlay(demand.names, *flags, declared=declared, delay=delay) as cluster:
        load = Load(cluster)
        async with load.running(demand, rate):
            await asyncio.sleep(duration)
            began, before = monotonic(), processor_time(cluster)
            await asyncio.sleep(duration)
            ended, busy = monotonic(), processor_time(cluster) - before
        before = processor_time(cluster)
        await asyncio.sleep(IDLE)
        idle = (processor_time(cluster) - before) * (ended - began) / IDLE
    load.conclude()
    samples = [sample for sample in load.samples if began <= sample.sent_at < ended]
    latencies = [1e3 * sample.latency for sample in samples]
    return mean(latencies), [
        f"{mean(sample.hops for sample in samples):.2f}",
        *(f"{value:.1f}" for value in (mean(latencies), *np.percentile(latencies, [50, 99]))),
        f"{1e3 * (busy - idle) / len(samples):.2f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trace", type=Path, help="a demand file")
    parser.add_argument("--peers", type=int, default=100, help="its busiest")
    parser.add_argument("--rate", type=float, default=100, help="messages a second, in all")
    parser.add_argument("--duration", type=float, default=20, help="to warm up, and to measure")
    parser.add_argument("--delays", type=float, nargs="+", default=[0, 5], help="ms, each way")
    options = parser.parse_args()
    demand = read_demand(options.trace, None).demand.busiest(options.peers).with_peer_names()
    for delay in options.delays:
        results = {}
        for layout in LAYOUTS:
            note(f"{layout}, with {delay:g} ms on each link")
            results[layout] = run(
                replay(demand, layout, delay / 1e3, options.rate, options.duration)
            )
        headers = ["hops", "mean, ms", "median", "99%", "processor ms a message"]
        rows = [[layout, *row] for layout, (_, row) in results.items()]
        print_table([f"{delay:g} ms on each link", *headers], rows)
        print_line(f"adaptive / {BLIND} = {results['adaptive'][0] / results[BLIND][0]:.2f}")


if __name__ == "__main__":
    main()

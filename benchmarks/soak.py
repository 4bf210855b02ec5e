"""Traffic, churn and forced re-plans for a long time: does any process grow? Linux only.

"Early" is the median over the second quarter of the run, and "late" over the last. The first is
warm-up: idle channels are kept for 120 s, so in a run of under eight minutes tables still fill.

Flat means that in every process, late is at most 1.05 times early for resident memory, 1.25 times
plus 4 for descriptors, and 1.25 times plus 2 for tasks. The additions allow for re-plans that move
links between peers, so the sum over all peers gets none. The coordinator reports no task count.
"""

import argparse
import asyncio
import os
from collections import defaultdict
from pathlib import Path
from statistics import median
from time import monotonic
from typing import NamedTuple, NoReturn

from benchmarks.rig import Load, admin_of, overlay, print_latency, visitors
from cacd_bootstrap.planning.demand import Demand
from cacd_node.limits import MIB
from cacd_node.process.running import run
from cacd_tools.testbed.cluster import COORDINATOR, Cluster
from cacd_tools.testbed.tasks import alongside

SAMPLES = 200
# The most that late may be: a factor on early, and an addition.
ALLOWED = {"memory, MiB": (1.05, 0), "descriptors": (1.25, 4), "tasks": (1.25, 2)}

History = dict[str, dict[str, list[float]]]  # by measure, then by process


class Growth(NamedTuple):
    process: str
    early: float
    late: float

    @property
    def ratio(self) -> float:
        return self.late / self.early


async def watch(cluster: Cluster, duration: float) -> History:
    history: History = {measure: defaultdict(list) for measure in ALLOWED}
    began = monotonic()
    for number in range(1, SAMPLES + 1):
        await asyncio.sleep(began + duration * number / SAMPLES - monotonic())
        for name in (COORDINATOR, *cluster.nodes):
            process = Path(f"/proc/{cluster.pid(name)}")
            pages = int((process / "statm").read_text().split()[1])
            history["memory, MiB"][name].append(pages * os.sysconf("SC_PAGE_SIZE") / MIB)
            history["descriptors"][name].append(len(list((process / "fd").iterdir())))
        for name, node in cluster.nodes.items():
            history["tasks"][name].append((await node.status())["tables"]["tasks"])
    return history


def growth(process: str, values: list[float]) -> Growth:
    quarter = len(values) // 4
    return Growth(process, median(values[quarter : 2 * quarter]), median(values[-quarter:]))


def judge(history: History) -> bool:
    """Prints the coordinator, the peers' sum, the peer that grew most, and any that is not flat."""
    print(f"{'':13}{'':17}{'early':>8}{'late':>8}{'ratio':>7}")
    all_flat = True
    for measure, series in history.items():
        factor, addition = ALLOWED[measure]
        peers = {name: values for name, values in series.items() if name != COORDINATOR}
        total = growth("all peers", [sum(each) for each in zip(*peers.values(), strict=True)])
        rows = [growth(name, values) for name, values in series.items()]
        worst = max((row for row in rows if row.process in peers), key=lambda row: row.ratio)
        for row in (total, *rows):
            flat = row.late <= row.early * factor + (0 if row is total else addition)
            all_flat &= flat
            if row in (total, worst) or row.process == COORDINATOR or not flat:
                figures = f"{row.early:8.1f}{row.late:8.1f}{row.ratio:7.3f}"
                print(f"{measure:13}{row.process:17}{figures}{'' if flat else '  NOT FLAT'}")
    return all_flat


async def measure(peers: int, rate: float, duration: float, replan_every: float) -> None:
    demand, replans = Demand.zipf(peers, 1, 0), 0

    async def keep_replanning() -> NoReturn:
        nonlocal replans
        while True:
            await asyncio.sleep(replan_every)
            await asyncio.to_thread(admin.replan)
            replans += 1

    async with overlay(demand.names) as cluster:
        load, admin, before = Load(cluster), admin_of(cluster), await cluster.plan()
        async with load.running(demand, rate), visitors(cluster, load.errors):
            history = await alongside(watch(cluster, duration), keep_replanning())
        epochs = (await cluster.plan())["epoch"] - before["epoch"]
    print(f"{duration:g} s, {epochs:,} epochs, {replans} forced re-plans")
    flat = judge(history)
    print_latency("whole run", load.samples)
    load.conclude()
    if not flat:
        raise SystemExit(1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", type=int, default=20, help="that stay; visitors come on top")
    parser.add_argument("--rate", type=float, default=100, help="messages a second, in all")
    parser.add_argument("--duration", type=float, default=600, help="seconds")
    parser.add_argument("--replan-every", type=float, default=15, help="seconds between re-plans")
    arguments = parser.parse_args()
    run(measure(arguments.peers, arguments.rate, arguments.duration, arguments.replan_every))


if __name__ == "__main__":
    main()

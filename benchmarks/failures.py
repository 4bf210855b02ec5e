"""Peers under load lose some of their number and the coordinator, all at once.

Fails unless every message between survivors that stay connected arrives once and in order, and
every send to the dead raises. Those have the default timeout, so the run ends 30 s after the load.
"""

import argparse
import asyncio
import random
import signal
from time import monotonic

from benchmarks.rig import Load, admin_of, overlay, print_latency
from cacd_bootstrap.planning.demand import Demand
from cacd_node.overlay.directory import record_points
from cacd_node.overlay.ring import Segment
from cacd_node.overlay.topology import Pair
from cacd_node.process.running import run
from cacd_tools.testbed.cluster import COORDINATOR, Cluster

SIGNALS = {"kill": signal.SIGKILL, "freeze": signal.SIGSTOP}
AIMS = {"kill": 1.0, "freeze": 5.0}  # for the longest stall, in seconds


async def islands(cluster: Cluster, survivors: set[str]) -> list[set[str]]:
    """By the links that are planned, up or not: a link that stays down is no excuse."""
    found = [{name} for name in survivors]
    for name in survivors:
        links = (await cluster.nodes[name].status())["links"]
        reached = {name, *(link["peer"] for link in links)}
        joined = set[str]().union(*(island for island in found if island & reached))
        found = [joined, *(island for island in found if not island & reached)]
    return found


async def replicas_by_name(cluster: Cluster) -> dict[str, set[str]]:
    peers = (await asyncio.to_thread(admin_of(cluster).topology))["peers"]
    segments = {peer["name"]: Segment(peer["start"], peer["length"]) for peer in peers}
    return {
        name: {
            other for other, each in segments.items() if any(map(each.covers, record_points(name)))
        }
        for name in sorted(segments)
    }


def choose_victims(arguments: argparse.Namespace, replicas: dict[str, set[str]]) -> list[str]:
    rng, names = random.Random(arguments.seed), list(replicas)
    if not arguments.replicas:
        return rng.sample(names, arguments.victims)
    fitting = [
        name for name, own in replicas.items() if name not in own and len(own) <= arguments.victims
    ]
    if not fitting:
        raise SystemExit("no peer can outlive its replicas: use more --peers or --victims")
    survivor = rng.choice(fitting)
    doomed = sorted(replicas[survivor])
    others = [name for name in names if name not in (survivor, *doomed)]
    return doomed + rng.sample(others, arguments.victims - len(doomed))


async def deposits(cluster: Cluster, survivors: set[str]) -> int:
    reports = [await cluster.nodes[name].status() for name in survivors]
    return sum(report["counters"].get("records_deposited", 0) for report in reports)


async def measure(arguments: argparse.Namespace) -> None:
    demand = Demand.zipf(arguments.peers, 1, arguments.seed)
    async with overlay(demand.names) as cluster:
        load = Load(cluster)
        async with load.running(demand, arguments.rate):
            await asyncio.sleep(arguments.before)
            replicas = await replicas_by_name(cluster)
            victims = choose_victims(arguments, replicas)
            struck_at = monotonic()
            for name in (COORDINATOR, *victims):
                cluster.send_signal(name, SIGNALS[arguments.mode])
            load.dead.update(victims)
            await asyncio.sleep(arguments.after)
        survivors = set(demand.names) - load.dead
        parts = await islands(cluster, survivors)
        deposited = await deposits(cluster, survivors)

    def connected(pair: Pair) -> bool:
        return any(part.issuperset(pair) for part in parts)

    unlisted = sorted(name for name in survivors if replicas[name] <= load.dead)
    samples = [each for each in load.samples if connected(each.pair)]
    after = [each for each in samples if each.sent_at + each.latency >= struck_at]
    print(f"{arguments.mode}: the coordinator and {', '.join(sorted(victims))}")
    print(f"connected survivors: {' + '.join(str(len(part)) for part in parts)}")
    print(f"survivors whose directory replicas all died: {', '.join(unlisted) or 'none'}")
    print(f"records deposited at stand-ins: {deposited}")
    print_latency("before", (each for each in samples if each.sent_at + each.latency < struck_at))
    print_latency("after", after)
    if after:
        worst = max(after, key=lambda each: each.latency)
        print(
            f"longest stall: {worst.latency:.2f} s (the aim is under {AIMS[arguments.mode]:g} s), "
            f"{' to '.join(worst.pair)}, sent at {worst.sent_at - struck_at:+.2f} s"
        )
    print(f"{load.to_the_dead.total():,} sends to the dead: {dict(load.to_the_dead)}")
    load.conclude(connected)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mode", choices=SIGNALS, default="kill", help="SIGKILL or SIGSTOP")
    parser.add_argument("--peers", type=int, default=50)
    parser.add_argument("--victims", type=int, default=10)
    parser.add_argument(
        "--replicas", action="store_true", help="the victims include all of one survivor's replicas"
    )
    parser.add_argument("--rate", type=float, default=200, help="messages a second, in all")
    parser.add_argument("--before", type=float, default=20, help="seconds of load before the fault")
    parser.add_argument("--after", type=float, default=30, help="seconds of load after it")
    parser.add_argument("--seed", type=int, default=0, help="for the demand and the victims")
    arguments = parser.parse_args()
    if not 1 <= arguments.victims <= arguments.peers - 2:
        parser.error("--victims must be at least 1, and leave 2 of the --peers")
    run(measure(arguments))


if __name__ == "__main__":
    main()

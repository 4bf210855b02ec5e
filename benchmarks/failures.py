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


async def left_without_a_replica(cluster: Cluster, victims: list[str]) -> list[str]:
    """Survivors that no first contact can find, or identify, until the coordinator is back."""
    peers = (await asyncio.to_thread(admin_of(cluster).topology))["peers"]
    kept = {
        peer["name"]: Segment(peer["start"], peer["length"])
        for peer in peers
        if peer["name"] not in victims
    }
    return [
        name
        for name in sorted(kept)
        if not any(each.covers(point) for point in record_points(name) for each in kept.values())
    ]


async def measure(arguments: argparse.Namespace) -> None:
    demand = Demand.zipf(arguments.peers, 1, arguments.seed)
    victims = random.Random(arguments.seed).sample(demand.names, arguments.victims)
    async with overlay(demand.names) as cluster:
        load = Load(cluster)
        async with load.running(demand, arguments.rate):
            await asyncio.sleep(arguments.before)
            unlisted = await left_without_a_replica(cluster, victims)
            struck_at = monotonic()
            for name in (COORDINATOR, *victims):
                cluster.send_signal(name, SIGNALS[arguments.mode])
            load.dead.update(victims)
            await asyncio.sleep(arguments.after)
        parts = await islands(cluster, set(demand.names) - load.dead)

    def connected(pair: Pair) -> bool:
        return any(part.issuperset(pair) for part in parts)

    samples = [each for each in load.samples if connected(each.pair)]
    after = [each for each in samples if each.sent_at + each.latency >= struck_at]
    print(f"{arguments.mode}: the coordinator and {', '.join(sorted(victims))}")
    print(f"connected survivors: {' + '.join(str(len(part)) for part in parts)}")
    print(f"survivors whose directory replicas all died: {', '.join(unlisted) or 'none'}")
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

"""What a burst of joins costs in epochs, and what one join or leave costs in links.

The peers are `Node`s in this process, on real sockets: 300 interpreters could not start at once.
"""

import argparse
import asyncio
import random
from statistics import mean
from time import monotonic

import numpy as np

from benchmarks.rig import admin_of, overlay
from cacd_bootstrap.planning.demand import Demand
from cacd_node import Node, limits
from cacd_node.overlay.topology import Topology
from cacd_node.process.running import run
from cacd_tools.testbed.cluster import ANY_PORT, SETTLE_POLL
from cacd_tools.testbed.forecast import Forecast

MESSAGES_PER_PEER = 5  # enough for a plan with direct links


async def measure(burst: int, peers: int, changes: int) -> None:
    demand = Demand.zipf(peers, 1, 0)
    async with overlay([], "--replan-interval", "inf") as cluster:
        nodes: dict[str, Node] = {}
        token = cluster.token_file.read_text()

        async def join(name: str) -> None:
            node = Node(cluster.address, name=name, token=token, listen=ANY_PORT, join_timeout=None)
            nodes[name] = await node.__aenter__()

        async def leave(name: str) -> None:
            await nodes.pop(name).__aexit__(None, None, None)

        async def settled() -> Topology:
            while not (plan := await cluster.plan())["settled"]:  # noqa: ASYNC110
                await asyncio.sleep(SETTLE_POLL)
            return Forecast(plan).topology

        try:
            began = monotonic()
            await asyncio.gather(*map(join, demand.names[:burst]))
            epochs = (await cluster.plan())["epoch"]
            print(f"{burst} peers at once: {epochs} epochs, ready in {monotonic() - began:.0f} s")

            await asyncio.gather(*map(join, demand.names[burst:]))
            for src, dst in demand.sample(MESSAGES_PER_PEER * peers, np.random.default_rng(0)):
                await nodes[src].send(dst, b"")
                await nodes[dst].recv()
            await asyncio.sleep(limits.PULSE_INTERVAL)
            await asyncio.to_thread(admin_of(cluster).replan)
            before, costs = await settled(), []
            print(f"{peers} peers, with {len(before.direct)} direct links")
            for number, leaver in enumerate(random.Random(0).sample(demand.names, changes)):
                await (leave(leaver) if number % 2 else join(f"late-{number}"))
                after = await settled()
                costs.append(len(set(before.links()) ^ set(after.links())))
                before = after
            print(f"a join or a leave changes {mean(costs):.1f} links, and at most {max(costs)}")
        finally:
            await asyncio.gather(*map(leave, list(nodes)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--burst", type=int, default=200, help="peers that start at once")
    parser.add_argument("--peers", type=int, default=300)
    parser.add_argument("--changes", type=int, default=40, help="joins and leaves, in turn")
    arguments = parser.parse_args()
    run(measure(arguments.burst, arguments.peers, arguments.changes))


if __name__ == "__main__":
    main()

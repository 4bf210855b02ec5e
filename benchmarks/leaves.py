"""What it costs one relay process to be the home of many real leaves."""

import argparse
import asyncio
import multiprocessing
import random
from concurrent.futures import ProcessPoolExecutor
from contextlib import AsyncExitStack
from threading import Barrier, BrokenBarrierError
from time import monotonic
from typing import NamedTuple

import psutil

from benchmarks.rig import overlay, processor_time
from cacd_node import Node
from cacd_node.limits import MIB, SEND_TIMEOUT
from cacd_node.overlay.topology import Pair
from cacd_node.process.running import allow_many_sockets, run
from cacd_tools.testbed.cluster import Cluster

PATIENCE = 600
QUIET = 5.0
RELAY = "relay"


class Share(NamedTuple):
    """One process's part of the work."""

    names: list[str]
    pairs: list[Pair]  # They are the same in all processes.
    bootstrap: str
    token: str
    together: Barrier


class Outcome(NamedTuple):
    leaves: int  # These are ready, and have that role.
    received: list[Pair]


async def _host(share: Share) -> Outcome:
    allow_many_sockets()

    async def join(name: str) -> Node:
        node = Node(
            share.bootstrap, name=name, token=share.token, relay=False, join_timeout=PATIENCE
        )
        return await stack.enter_async_context(node)

    async with AsyncExitStack() as stack:
        nodes = {node.id: node for node in await asyncio.gather(*map(join, share.names))}
        await asyncio.to_thread(share.together.wait, PATIENCE)
        # The relay is measured between these two meetings, while nobody sends.
        await asyncio.to_thread(share.together.wait, PATIENCE)
        statuses = [await node.status() for node in nodes.values()]
        await asyncio.gather(*(nodes[a].send(b, None) for a, b in share.pairs if a in nodes))
        received = [
            ((await nodes[dst].recv(timeout=SEND_TIMEOUT)).src, dst)
            for _, dst in share.pairs
            if dst in nodes
        ]
        await asyncio.to_thread(share.together.wait, PATIENCE)
        await asyncio.gather(*(node.__aexit__(None, None, None) for node in nodes.values()))
    return Outcome(sum(it["ready"] and it["role"] == "leaf" for it in statuses), received)


def host(share: Share) -> Outcome:
    try:
        return run(_host(share))
    except BaseException:
        share.together.abort()
        raise


async def watch_relay(cluster: Cluster, together: Barrier, leaves: int, duration: float) -> None:
    relay, began = psutil.Process(cluster.pid(RELAY)), monotonic()
    alone = relay.memory_info().rss
    await asyncio.to_thread(together.wait, PATIENCE)
    print(f"{leaves:,} leaves are ready after {monotonic() - began:.0f} s")
    await asyncio.sleep(QUIET)
    before = processor_time(cluster)
    await asyncio.sleep(duration)
    share, loaded = (processor_time(cluster) - before) / duration, relay.memory_info().rss
    print(f"the relay holds {alone / MIB:.1f} MiB alone, and {loaded / MIB:.1f} MiB with them")
    print(f"while they are idle, it uses {share:.1%} of a core")
    await asyncio.to_thread(together.wait, PATIENCE)
    await asyncio.to_thread(together.wait, PATIENCE)


async def measure(leaves: int, processes: int, pairs: int, duration: float) -> None:
    names, rng = [f"leaf-{number}" for number in range(leaves)], random.Random(0)
    sample = [(src, dst) for src, dst in (rng.sample(names, 2) for _ in range(pairs))]
    context, loop = multiprocessing.get_context("spawn"), asyncio.get_running_loop()
    async with overlay([RELAY]) as cluster:
        with context.Manager() as manager, ProcessPoolExecutor(processes, context) as pool:
            together = manager.Barrier(processes + 1)
            joining = (cluster.address, cluster.token_file.read_text(), together)
            shares = [Share(names[i::processes], sample, *joining) for i in range(processes)]
            hosts = [loop.run_in_executor(pool, host, share) for share in shares]
            watching = watch_relay(cluster, together, leaves, duration)
            # The process that fails first breaks the barrier, and only its error says why.
            for result in await asyncio.gather(*hosts, watching, return_exceptions=True):
                if isinstance(result, Exception) and not isinstance(result, BrokenBarrierError):
                    raise result
            outcomes = [each.result() for each in hosts]
    held = sum(outcome.leaves for outcome in outcomes)
    received = [pair for outcome in outcomes for pair in outcome.received]
    print(f"{held:,} are still ready as leaves; {len(received):,} of {pairs:,} pairs deliver")
    if held != leaves or sorted(received) != sorted(sample):
        raise SystemExit("a peer is no ready leaf, or a message went astray")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--leaves", type=int, default=1000)
    parser.add_argument("--processes", type=int, default=4)
    parser.add_argument("--pairs", type=int, default=500, help="that exchange a message")
    parser.add_argument("--duration", type=float, default=20, help="of the idle measurement")
    run(measure(**vars(parser.parse_args())))


if __name__ == "__main__":
    main()

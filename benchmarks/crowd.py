"""Hundreds of real peers, many to a process: they join at once, then exchange messages."""

import argparse
import asyncio
import multiprocessing
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import AsyncExitStack
from threading import Barrier
from time import monotonic
from typing import NamedTuple

import numpy as np

from benchmarks.rig import overlay
from cacd_bootstrap.planning.demand import Demand
from cacd_node import DeliveryError, Node
from cacd_node.overlay.topology import Pair
from cacd_node.process.running import allow_many_sockets, run
from cacd_tools.testbed.cluster import ANY_PORT

PATIENCE = 600


class Share(NamedTuple):
    """One process's part of the work."""

    names: list[str]
    schedule: list[tuple[float, Pair]]  # seconds from the start, in all processes
    bootstrap: str
    token: str
    together: Barrier


class Outcome(NamedTuple):
    joined_at: float
    trips: list[tuple[float, int, float]]  # when, hops and seconds
    errors: Counter[str]
    received: list[int]


async def _host(share: Share) -> Outcome:
    allow_many_sockets()
    trips: list[tuple[float, int, float]] = []
    errors: Counter[str] = Counter()

    async def join(name: str) -> Node:
        node = Node(
            share.bootstrap, name=name, token=share.token, listen=ANY_PORT, join_timeout=PATIENCE
        )
        return await stack.enter_async_context(node)

    async def send(serial: int, offset: float, src: str, dst: str) -> None:
        began = monotonic()
        try:
            trips.append((offset, (await nodes[src].send(dst, serial)).hops, monotonic() - began))
        except DeliveryError as error:
            errors[type(error).__name__] += 1

    async with AsyncExitStack() as stack:
        await asyncio.to_thread(share.together.wait, PATIENCE)
        nodes = {node.id: node for node in await asyncio.gather(*map(join, share.names))}
        joined_at = monotonic()
        await asyncio.to_thread(share.together.wait, PATIENCE)
        start = monotonic()
        async with asyncio.TaskGroup() as sending:
            for serial, (offset, pair) in enumerate(share.schedule):
                if pair[0] in nodes:
                    await asyncio.sleep(start + offset - monotonic())
                    sending.create_task(send(serial, offset, *pair))
        await asyncio.to_thread(share.together.wait, PATIENCE)
        received = [
            (await node.recv()).payload
            for node in nodes.values()
            for _ in range((await node.status())["unread"])
        ]
        await asyncio.gather(*(node.__aexit__(None, None, None) for node in nodes.values()))
    return Outcome(joined_at, trips, errors, received)


def host(share: Share) -> Outcome:
    try:
        return run(_host(share))
    except BaseException:
        share.together.abort()  # The other processes would wait for this one.
        raise


async def measure(peers: int, processes: int, rate: float, duration: float) -> None:
    demand, loop = Demand.zipf(peers, 1, 0), asyncio.get_running_loop()
    pairs = demand.sample(int(rate * duration), np.random.default_rng(0))
    schedule = [(index / rate, pair) for index, pair in enumerate(pairs)]
    context = multiprocessing.get_context("spawn")
    async with overlay([]) as cluster:
        with context.Manager() as manager, ProcessPoolExecutor(processes, context) as pool:
            joining = (cluster.address, cluster.token_file.read_text(), manager.Barrier(processes))
            shares = [
                Share(demand.names[i::processes], schedule, *joining) for i in range(processes)
            ]
            began = monotonic()
            outcomes = await asyncio.gather(
                *(loop.run_in_executor(pool, host, it) for it in shares)
            )
    joined = max(outcome.joined_at for outcome in outcomes) - began
    print(f"{peers} peers are ready {joined:.0f} s after the start of their {processes} processes")
    trips = [trip for outcome in outcomes for trip in outcome.trips]
    for third, label in enumerate(("first", "second", "last")):
        _, hops, seconds = np.array([it for it in trips if 3 * it[0] // duration == third]).T
        median, tail = 1e3 * np.percentile(seconds, [50, 99])
        print(f"{label} third: {hops.mean():.2f} hops; median {median:.0f} ms, 99% {tail:.0f} ms")
    received = [serial for outcome in outcomes for serial in outcome.received]
    errors = sum((outcome.errors for outcome in outcomes), Counter[str]())
    print(f"{len(pairs):,} sent, {len(received):,} received, errors: {dict(errors) or 'none'}")
    if errors or sorted(received) != list(range(len(pairs))):
        raise SystemExit("messages were lost or repeated")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", type=int, default=500)
    parser.add_argument("--processes", type=int, default=10)
    parser.add_argument("--rate", type=float, default=100, help="messages a second, in all")
    parser.add_argument("--duration", type=float, default=90)
    run(measure(**vars(parser.parse_args())))


if __name__ == "__main__":
    main()

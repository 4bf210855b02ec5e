"""The coordinator and the router at sizes that no one machine can run, with no sockets.

Each size has a process of its own. The coordinator's core, event loop, planner and SQLite store
are the real ones. Its peers are objects in the same process, whose work is not counted, nor is TLS.
"""

import argparse
import asyncio
import resource
from collections.abc import Awaitable, Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from math import inf
from pathlib import Path
from random import Random
from statistics import mean
from tempfile import TemporaryDirectory
from time import perf_counter, process_time

import numpy as np

from benchmarks.socketless import Population, population_of
from cacd_bootstrap import limits
from cacd_bootstrap.planning.demand import Demand
from cacd_bootstrap.planning.planner import PlanOptions, plan
from cacd_bootstrap.runtime import calls
from cacd_bootstrap.runtime.dashboard.snapshots import Snapshots
from cacd_bootstrap.runtime.garbage import collect_all
from cacd_bootstrap.runtime.leadership import Leadership
from cacd_bootstrap.runtime.metrics import coordinator_metrics
from cacd_bootstrap.runtime.pacing import as_json
from cacd_bootstrap.store.sqlite import SqliteStore
from cacd_node.overlay.router import Model, Router
from cacd_node.overlay.topology import Topology
from cacd_node.process.running import run
from cacd_tools.output import print_table

ROUTES = 2000
JOINS = 40
IDLE = 10.0
CHURN_INTERVAL = 0.5  # during the re-plan, between a join and a leave


def measure(peers: int) -> dict[str, str]:
    demand = Demand.zipf(peers, 1, 0)
    began = process_time()
    planned = plan(demand, PlanOptions(seed=1)).topology
    figures = {"seconds of planning": f"{process_time() - began:.1f}"}
    figures |= _routing(planned, demand) | _next_hop(planned)
    with TemporaryDirectory() as folder:
        store = SqliteStore(Path(folder, "state"), serves=True)
        population = population_of(planned, demand, store)
        del planned
        with closing(store):
            figures |= run(_serve(population))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return figures | {"peak memory, MiB": f"{peak:,.0f}"}


async def _serve(population: Population) -> dict[str, str]:
    limits.REVIEW_PAUSE_PER_PEER = inf  # A review would be counted as a part of some join.
    population.connect_all()
    async with population.served():
        await asyncio.sleep(IDLE / 2)
        population.tally()
        await asyncio.sleep(IDLE)
        figures = {"pulses and reports: share of a core": f"{population.tally().busy / IDLE:.0%}"}
        return (
            figures
            | await _joins(population)
            | await _replan(population)
            | await _operator(population)
        )


async def _joins(population: Population) -> dict[str, str]:
    """From the connection, through its survey, until the last neighbour has been told."""
    core, costs = population.server.core, []
    for number in range(JOINS):
        await asyncio.sleep(0.2)
        population.pulses = False
        await population.until(lambda: not core.assignments_waiting)
        population.tally()
        peer = population.join(f"late-{number}")
        await population.until(lambda: peer.is_placed and not core.assignments_waiting)  # noqa: B023
        costs.append(population.tally())
        population.pulses = True
    seconds, sent, told, saved = zip(
        *((it.busy, it.sent, it.told, it.saved) for it in costs), strict=True
    )
    times = [1e3 * each for each in seconds]
    return {
        "a join: ms on the loop, mean and most": f"{mean(times):.1f}, {max(times):.0f}",
        "a join: kB sent, mean and most": f"{mean(sent) / 1e3:.0f}, {max(sent) / 1e3:.0f}",
        "a join: peers told, kB saved": f"{mean(told):.0f}, {mean(saved) / 1e3:.1f}",
    }


async def _replan(population: Population) -> dict[str, str]:
    async def churn() -> None:
        for number in range(10**9):
            population.join(f"visitor-{number}")
            await asyncio.sleep(CHURN_INTERVAL)
            population.leave(f"visitor-{number - 10}")

    churning, began = asyncio.create_task(churn()), perf_counter()
    population.tally()
    await population.server.replan()
    cost, seconds = population.tally(), perf_counter() - began
    churning.cancel()
    return {
        "a re-plan under churn: seconds until all have switched": f"{seconds:.0f}",
        "a re-plan: the longest hold of the loop, ms": f"{1e3 * cost.longest:.0f}",
        "a re-plan: seconds to save it": f"{cost.longest_commit:.1f}",
        "a re-plan: MB sent": f"{cost.sent / 1e6:,.0f}",
    }


async def _operator(population: Population) -> dict[str, str]:
    leadership, figures = Leadership(), {}
    leadership.server = server = population.server

    async def scrape() -> None:
        list(coordinator_metrics(leadership))

    async def collect() -> None:
        collect_all()

    tasks: dict[str, Callable[[], Awaitable[object]]] = {
        "/metrics": scrape,
        "/api/v1/peers": lambda: as_json(calls.peers(server.core)),
        "the dashboard": Snapshots(leadership).current,
        "a full garbage collection": collect,
    }
    for label, task in tasks.items():
        population.tally()
        began = perf_counter()
        await task()
        seconds = perf_counter() - began
        await asyncio.sleep(0.01)
        held = 1e3 * population.tally().longest
        figures[f"{label}: seconds, and the longest hold in ms"] = f"{seconds:.2f}, {held:.0f}"
    return figures


def _routing(topology: Topology, demand: Demand) -> dict[str, str]:
    model, names = Model(topology), topology.layout.names
    routes = [model.route(*pair) for pair in demand.sample(ROUTES, np.random.default_rng(1))]
    assert all(routes), "with every link up, every route arrives"
    adjacent = topology.adjacent
    seen = [
        len(set(adjacent[name]).union(*map(adjacent.__getitem__, adjacent[name]))) for name in names
    ]
    return {
        "H + 2": f"{demand.entropy + 2:.1f}",
        "hops": f"{mean(len(route or ()) - 1 for route in routes):.2f}",
        "links of a peer, mean and most": f"{mean(map(len, adjacent.values())):.1f}, "
        f"{topology.max_degree}",
        "segments that it sees, mean and most": f"{mean(seen):.0f}, {max(seen):,}",
    }


def _next_hop(topology: Topology) -> dict[str, str]:
    rng, segments, adjacent = Random(0), topology.layout.segments, topology.adjacent
    by_degree = sorted(adjacent, key=lambda name: len(adjacent[name]))
    figures = {}
    for label, name in (("median", by_degree[len(by_degree) // 2]), ("busiest", by_degree[-1])):
        router, times = Router(topology.view(name), rng), []
        for dst in rng.sample(by_degree, min(ROUTES, len(by_degree))):
            began = perf_counter()
            router.next_hop("greedy", dst, segments[dst], [], None, adjacent[name])
            times.append(1e3 * (perf_counter() - began))
        typical, tail = np.percentile(times, [50, 99])
        key = f"a new destination at the {label} peer: ms, median, 99%, most"
        figures[key] = f"{typical:.3f}, {tail:.3f}, {max(times):.3f}"
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", type=int, nargs="+", default=[1000, 10_000, 100_000])
    sizes = parser.parse_args().peers
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        columns = list(pool.map(measure, sizes))
    rows = [[key, *(column[key] for column in columns)] for key in columns[0]]
    print_table(["peers", *(f"{size:,}" for size in sizes)], rows)


if __name__ == "__main__":
    main()

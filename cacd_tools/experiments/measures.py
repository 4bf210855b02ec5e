"""One run of each experiment: a fresh order and shift for the same demand."""

from collections.abc import Iterator

import numpy as np

from cacd_bootstrap.planning import planner
from cacd_bootstrap.planning.demand import Demand
from cacd_bootstrap.planning.planner import PlanOptions
from cacd_node.overlay.router import Model, Routing
from cacd_node.overlay.topology import Topology
from cacd_tools.experiments.results import Point, Size
from cacd_tools.model.baselines import distance_halving
from cacd_tools.model.chord import Chord
from cacd_tools.model.failures import Faults, deliver
from cacd_tools.model.graph import degrees
from cacd_tools.model.routes import intact_route, route_all
from cacd_tools.model.traffic import Traffic

LAYOUT, LEMMA = "paper's layout", "paper's lemma"
PAPER, FORWARD, GREEDY = "paper's routing", "forward only", "greedy"
BLIND, CHORD, ENTROPY, BOUND = "Distance Halving", "Chord", "H", "H+2"
REACHABLE = "any path"

_EXPONENTS = (0, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 2)
_FAILED = (0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5)
_TTL_FACTORS = (1, 1.5, 2, 3, 4, 6)
_BINS_PER_DECADE = 2
_DRAWS = 5  # of the failed links, on each layout
_RELAY_EFFORT = 10  # times the usual pairs, because a quiet peer seldom relays


def degree(exponent: float, size: Size, demand_seed: int, seed: int) -> Iterator[Point]:
    demand = Demand.zipf(size.nodes, exponent, demand_seed)
    overlays = _overlays(demand, seed)
    for series, (topology, _) in ((LAYOUT, overlays[PAPER]), (BLIND, overlays[BLIND])):
        for share, links in zip(_shares(demand), degrees(topology, demand.names), strict=True):
            yield Point(series, share, float(links))
    n = size.nodes
    for share in _shares(demand):  # its out-degree and in-degree, and two ring links
        yield Point(LEMMA, share, 1 + (n - 3) * share / 2 + 0.5 + (n - 1.5) * share + 2)


def hops_by_exponent(size: Size, demand_seed: int, seed: int) -> Iterator[Point]:
    for exponent in _EXPONENTS:
        yield from _hops(exponent, Demand.zipf(size.nodes, exponent, demand_seed), size, seed)


def hops_by_size(size: Size, demand_seed: int, seed: int) -> Iterator[Point]:
    for nodes in size.node_counts:
        yield from _hops(nodes, Demand.zipf(nodes, 1, demand_seed), size, seed)


def hops_by_probability(size: Size, demand_seed: int, seed: int) -> Iterator[Point]:
    """The same number of pairs from each half decade of probability, however few it has."""
    demand = Demand.zipf(size.nodes, 1, demand_seed)
    rng = np.random.default_rng(seed)
    bins = np.round(np.log10(demand.weight) * _BINS_PER_DECADE) / _BINS_PER_DECADE
    models = {series: Model(*overlay) for series, overlay in _overlays(demand, seed).items()}
    for middle in np.unique(bins).tolist():
        for pair in rng.choice(np.flatnonzero(bins == middle), size.pairs // 10):
            src, dst = demand.names[demand.src[pair]], demand.names[demand.dst[pair]]
            for series, model in models.items():
                yield Point(series, 10**middle, len(intact_route(model, src, dst)) - 1)


def relay_load(size: Size, demand_seed: int, seed: int) -> Iterator[Point]:
    demand = Demand.zipf(size.nodes, 1, demand_seed)
    traffic = Traffic.of(demand, size.pairs * _RELAY_EFFORT, seed)
    overlays = _overlays(demand, seed)
    for series in (PAPER, GREEDY, BLIND):
        relayed = route_all(*overlays[series], traffic).relayed.tolist()
        yield from (Point(series, *each) for each in zip(_shares(demand), relayed, strict=True))


def delivery_by_failures(size: Size, demand_seed: int, seed: int) -> Iterator[Point]:
    cases = {failed: Faults(failed, 3) for failed in _FAILED}
    return _delivery(cases, size, demand_seed, seed)


def delivery_by_ttl(size: Size, demand_seed: int, seed: int) -> Iterator[Point]:
    cases = {factor: Faults(0.1, factor) for factor in _TTL_FACTORS}
    return _delivery(cases, size, demand_seed, seed)


def _overlays(demand: Demand, seed: int) -> dict[str, tuple[Topology, Routing]]:
    planned = planner.plan(demand, PlanOptions("paper", seed=seed)).topology
    return {
        PAPER: (planned, "paper"),
        FORWARD: (planned, "forward"),
        GREEDY: (planned, "greedy"),
        BLIND: (distance_halving(demand.names, seed), "forward"),
    }


def _shares(demand: Demand) -> list[float]:
    """What the paper's plots call activity: the marginal that the layout follows."""
    return [float(share) for share in demand.marginal / demand.marginal.sum()]


def _hops(x: float, demand: Demand, size: Size, seed: int) -> Iterator[Point]:
    traffic = Traffic.of(demand, size.pairs, seed)
    for series, overlay in _overlays(demand, seed).items():
        yield Point(series, x, route_all(*overlay, traffic).epl)
    chord = Chord.random(len(demand.names), seed)
    hops = chord.hops(traffic.demand.src, traffic.demand.dst, both_ways=False)
    yield Point(CHORD, x, traffic.mean(hops))
    yield Point(ENTROPY, x, demand.entropy)
    yield Point(BOUND, x, demand.entropy + 2)


def _delivery(
    cases: dict[float, Faults], size: Size, demand_seed: int, seed: int
) -> Iterator[Point]:
    demand = Demand.zipf(size.nodes, 1, demand_seed)
    traffic = Traffic.of(demand, size.pairs, seed)
    overlays = _overlays(demand, seed)
    for x, faults in cases.items():
        for series in (PAPER, GREEDY, BLIND):
            found = deliver(
                *overlays[series], traffic, faults, seed=seed, messages=size.pairs, draws=_DRAWS
            )
            yield Point(series, x, found.delivered)
            if series == GREEDY:
                yield Point(REACHABLE, x, found.reachable)

"""Chooses direct links, because marginals cannot see who talks to whom."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from heapq import heappop, heappush
from itertools import islice
from math import inf

import numpy as np
from numpy.typing import NDArray

from cacd_bootstrap.planning import pairs
from cacd_bootstrap.planning.demand import Demand
from cacd_bootstrap.planning.distances import distances
from cacd_bootstrap.planning.scoring import near_hops
from cacd_node.overlay.layout import Layout
from cacd_node.overlay.topology import BRIDGE, HOME, Pair, Topology, ordered

LINKS_PER_PEER = 6  # in all; the layout's own are at most 4
_CANDIDATES_PER_PEER = 30  # a small overlay considers every pair
_MOST_CANDIDATES = 600_000
HYSTERESIS = 1.3  # a link that exists gives way only to a clearly better one

HeavyPairs = list[tuple[str, str, float]]


def heavy_pairs(demand: Demand) -> HeavyPairs:
    """Returns the pairs heaviest first, with both directions added up."""
    count = len(demand.names)
    low, high = np.minimum(demand.src, demand.dst), np.maximum(demand.src, demand.dst)
    a, b, weight = pairs.merged(count, low, high, demand.weight)
    most = min(max(_CANDIDATES_PER_PEER * count, 10_000), _MOST_CANDIDATES)
    # Ties are broken at random, or equal demand would give every link to the first few names.
    shuffled = np.random.default_rng(0).permutation(len(weight))
    top = shuffled[np.argsort(-weight[shuffled], kind="stable")[:most]]
    rows = zip(a[top].tolist(), b[top].tolist(), weight[top].tolist(), strict=True)
    return [(*ordered(demand.names[a], demand.names[b]), weight) for a, b, weight in rows]


def with_direct_links(
    layout: Layout, heavy: HeavyPairs, cap: int, existing: Collection[Pair] = ()
) -> Topology:
    """Link the pair with the most weight times hops saved, again and again."""
    topology = Topology(layout)
    best_first = _best_first(topology, heavy, cap, existing)
    for a, b in islice(best_first, max(0, link_room(topology))):
        topology.add_direct(a, b)
    return topology


def _best_first(
    topology: Topology, heavy: HeavyPairs, cap: int, existing: Collection[Pair]
) -> Iterator[Pair]:
    """Each is the best pair left, given the links that `topology` has gained meanwhile.

    A pair counts as far apart until its turn comes, so most are never looked at closely. One that
    is then two hops apart waits for a second turn, at the worth of a single hop.
    """
    links = topology.adjacent
    weights = np.array([weight for _, _, weight in heavy])
    if existing:
        weights[[(a, b) in existing for a, b, _ in heavy]] *= HYSTERESIS
    costs = -weights * (_far_hops(topology.layout, heavy) - 1)  # a heap gives the lowest first
    order = np.argsort(costs, kind="stable")
    near: list[tuple[float, int]] = []

    def have_room(a: str, b: str) -> bool:
        return len(links[a]) < cap and len(links[b]) < cap

    def near_ones_before(turn: tuple[float, int]) -> Iterator[Pair]:
        while near and near[0] < turn:
            a, b, _ = heavy[heappop(near)[1]]
            if have_room(a, b):
                yield a, b

    for cost, rank in zip(costs[order].tolist(), order.tolist(), strict=True):
        yield from near_ones_before((cost, rank))
        a, b, _ = heavy[rank]
        if have_room(a, b):
            hops = near_hops(topology, a, b)
            if hops == 2:
                heappush(near, (-float(weights[rank]), rank))
            elif not hops:
                yield a, b
    yield from near_ones_before((inf, 0))


def _far_hops(layout: Layout, heavy: HeavyPairs) -> NDArray[np.int64]:
    """Looking ahead, greedy routing mostly takes a hop less than the distance."""
    place = {name: index for index, name in enumerate(layout.names)}
    segments = np.array(list(layout.segments.values()), np.int64).reshape(-1, 2)
    firsts, seconds = [place[a] for a, _, _ in heavy], [place[b] for _, b, _ in heavy]
    return np.maximum(3, distances(segments[firsts], segments[seconds]) - 1)


def add_within_limits(topology: Topology, direct: Iterable[Pair], cap: int) -> Topology:
    """Adds as many of `direct`, in order, as fit."""
    room = link_room(topology)
    degrees = {name: capped_degree(links) for name, links in topology.adjacent.items()}
    for a, b in direct:
        fits = room > 0 and max(degrees.get(a, cap), degrees.get(b, cap)) < cap
        if fits and topology.add_direct(a, b):
            room -= 1
            degrees[a] += 1
            degrees[b] += 1
    return topology


def capped_degree(links: Mapping[str, int]) -> int:
    """The cap leaves out what other zones and leaves need: without those they would be cut off."""
    return sum(not kinds & (BRIDGE | HOME) for kinds in links.values())


def link_room(topology: Topology) -> int:
    return LINKS_PER_PEER * len(topology.layout) - topology.link_count

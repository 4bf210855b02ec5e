"""Direct links, because marginals cannot see who talks to whom."""

from collections.abc import Collection, Iterable
from heapq import heapify, heappop, heappush

import numpy as np

from cacd_bootstrap.planning import pairs
from cacd_bootstrap.planning.demand import Demand
from cacd_bootstrap.planning.scoring import near_hops
from cacd_node.overlay.layout import Layout
from cacd_node.overlay.ring import distance
from cacd_node.overlay.topology import Pair, Topology, ordered

LINKS_PER_PEER = 6  # in all; the layout's own are at most 4
_CANDIDATES_PER_PEER = 30  # but every pair of a small overlay
_MOST_CANDIDATES = 600_000
_INCUMBENCY = 1.3  # a link that exists gives way only to a clearly better one

HeavyPairs = list[tuple[str, str, float]]


def heavy_pairs(demand: Demand) -> HeavyPairs:
    """Both directions together, heaviest first."""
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
    links, segments = topology.adjacent, layout.segments

    def saving(a: str, b: str) -> int:
        # Looking ahead, greedy routing mostly takes a hop less than the distance.
        return (near_hops(topology, a, b) or max(3, distance(segments[a], segments[b]) - 1)) - 1

    queue = []
    for rank, (a, b, weight) in enumerate(heavy):
        weight *= _INCUMBENCY if (a, b) in existing else 1
        if saved := saving(a, b):
            queue.append((-weight * saved, rank, saved, a, b))
    heapify(queue)
    room = link_room(topology)
    while queue and room > 0:
        worth, rank, saved, a, b = heappop(queue)
        if max(len(links[a]), len(links[b])) >= cap:
            continue
        if saved > 1 and near_hops(topology, a, b):  # the links so far have brought them closer
            heappush(queue, (worth / saved, rank, 1, a, b))
        else:
            topology.add_direct(a, b)
            room -= 1
    return topology


def within_limits(layout: Layout, direct: Iterable[Pair], cap: int) -> Topology:
    """As many of `direct`, in order, as still fit after the layout has changed under them."""
    topology = Topology(layout)
    links, room = topology.adjacent, link_room(topology)
    for a, b in direct:
        if room > 0 and a in links and b in links and max(len(links[a]), len(links[b])) < cap:
            room -= topology.add_direct(a, b)
    return topology


def link_room(topology: Topology) -> int:
    links = topology.adjacent
    return LINKS_PER_PEER * len(links) - sum(map(len, links.values())) // 2

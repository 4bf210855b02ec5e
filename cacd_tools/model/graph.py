"""Measures of the links alone, whatever the routing."""

from collections.abc import Collection, Container, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cacd_bootstrap.planning.pairs import Weights
from cacd_node.overlay.topology import Topology

CUT_SHARES = (0.1, 0.25, 0.4)
_RING_STARTS = 32  # of the arcs that are tried as one side of a cut


class Cut(NamedTuple):
    activity: float  # each side has at least this share
    peers: int  # on the side that has fewer
    links: int


def degrees(topology: Topology, names: Sequence[str]) -> NDArray[np.int64]:
    return np.array([len(topology.adjacent[name]) for name in names], np.int64)


def shortest_hops(
    links: Mapping[str, Collection[str]], src: str, dst: str, leaves: Container[str] = ()
) -> int:
    """Returns 0 if there is no path around `leaves`. Searching from both ends visits few peers."""
    if dst in links[src]:
        return 1
    front, seen, other_front, other_seen = {src}, {src}, {dst}, {dst}
    hops = 0
    while front:
        hops += 1
        if _cost(links, front) > _cost(links, other_front):
            front, seen, other_front, other_seen = other_front, other_seen, front, seen
        reached: set[str] = set()
        for name in front:
            if not other_front.isdisjoint(links[name]):
                return hops
            reached.update(links[name])
        front = {name for name in reached - seen if name not in leaves}
        seen |= front
    return 0


def _cost(links: Mapping[str, Collection[str]], front: set[str]) -> int:
    return sum([len(links[name]) for name in front])


def smallest_cuts(topology: Topology, names: Sequence[str], activity: Weights) -> list[Cut]:
    """The fewest links found that part the activity. The true minimum can be lower.

    One side is an arc of the rings, the busiest peers, or those that are busiest for their links.
    """
    index = {name: position for position, name in enumerate(names)}
    ends = np.array([(index[a], index[b]) for a, b in topology.links()])
    ring = np.array([index[name] for name in sorted(topology.layout.names, key=topology.zone_of)])
    starts = range(0, len(ring), -(-len(ring) // _RING_STARTS))
    orders = [np.roll(ring, -start) for start in starts]
    for busy in (activity, activity / degrees(topology, names)):
        orders.append(np.argsort(-busy, kind="stable"))
    found = [cut for order in orders for cut in _prefix_cuts(order, ends, activity)]
    by_share = ([cut for cut in found if cut.activity == share] for share in CUT_SHARES)
    return [min(cuts, key=lambda cut: cut.links) for cuts in by_share if cuts]


def _prefix_cuts(order: NDArray[np.intp], ends: NDArray[np.intp], activity: Weights) -> list[Cut]:
    count = len(order)
    a, b = np.argsort(order)[ends.T]
    opened, closed = (np.bincount(end(a, b), minlength=count) for end in (np.minimum, np.maximum))
    crossing = (opened - closed).cumsum()
    held = activity[order].cumsum()
    cuts = []
    for share in CUT_SHARES:
        if (fitting := np.flatnonzero(np.minimum(held, 1 - held) >= share)).size:
            last = int(fitting[crossing[fitting].argmin()])
            cuts.append(Cut(share, min(last + 1, count - last - 1), int(crossing[last])))
    return cuts

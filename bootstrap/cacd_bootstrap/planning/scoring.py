"""The hops that a demand takes on a topology, by the peers' own router."""

from itertools import chain, compress

import numpy as np
from numpy.typing import NDArray

from cacd_bootstrap.planning.demand import Demand
from cacd_bootstrap.planning.pairs import Pairs, Weights
from cacd_node import limits
from cacd_node.overlay.router import Model, Routing
from cacd_node.overlay.topology import Topology

SCORED_PAIRS = 20_000  # each costs a look at two peers' links
ROUTED_PAIRS = 300  # each pair over two hops apart costs a run of the router
ROUTED_FOR_LOAD = 1_000  # one relay carries few of them, so its share needs a larger sample

_Routes = list[list[str] | None]


class Scorer:
    """Every topology is scored on the same pairs, so sampling blurs their differences little."""

    def __init__(self, demand: Demand, routing: Routing = "greedy") -> None:
        self._pairs, self.sampled = workload(demand, SCORED_PAIRS)
        self._names = demand.names
        self._named_pairs = self._named(self._pairs)
        self._ends = set(chain.from_iterable(self._named_pairs))
        self._routing: Routing = routing

    def expected_hops(self, topology: Topology) -> float:
        hops = self._near_hops(topology)
        return self._mean(hops, *self._routed(topology, hops == 0, ROUTED_PAIRS))

    def hops_and_load(self, topology: Topology) -> tuple[float, Weights]:
        """The expected hops, and the share of the messages that each peer relays."""
        hops = self._near_hops(topology)
        routes, weights = self._routed(topology, hops == 0, ROUTED_FOR_LOAD)
        relayed = dict.fromkeys(self._names, 0.0)
        for route, weight in zip(routes, weights.tolist(), strict=True):
            for relay in route[1:-1] if route else ():
                relayed[relay] += weight
        # Of two peers' common neighbours, the router takes the one with the longest segment.
        links, segments = topology.adjacent, topology.layout.segments
        rank = {name: (-segment.length, name) for name, segment in segments.items()}
        ranked = {name: sorted(links[name], key=rank.__getitem__) for name in links}
        near = compress(self._named_pairs, (hops == 2).tolist())
        for (a, b), weight in zip(near, self._pairs.weight[hops == 2].tolist(), strict=True):
            relayed[next(filter(links[b].__contains__, ranked[a]))] += weight
        return self._mean(hops, routes, weights), np.array(list(relayed.values()))

    def _near_hops(self, topology: Topology) -> Weights:
        """`near_hops` for every pair. Here sets are worth building, and a call each is not."""
        if self._routing != "greedy":
            return np.zeros(len(self._named_pairs))
        links = {name: set(topology.adjacent[name]) for name in self._ends}
        hops = [
            1 if b in links[a] else 0 if links[a].isdisjoint(links[b]) else 2
            for a, b in self._named_pairs
        ]
        return np.array(hops, np.float64)

    def _routed(
        self, topology: Topology, is_far: NDArray[np.bool_], most: int
    ) -> tuple[_Routes, Weights]:
        far = Pairs._make(column[is_far] for column in self._pairs)
        routed = _thinned(far, most, seed=0)
        self.sampled |= len(routed.weight) < len(far.weight)
        model = Model(topology, self._routing)
        return [model.route(*pair) for pair in self._named(routed)], routed.weight

    def _mean(self, near: Weights, routes: _Routes, weights: Weights) -> float:
        far = [len(route) - 1 if route else limits.MAX_TTL for route in routes]
        # A dot product would leave BLAS threads spinning on the other cores.
        return float((near * self._pairs.weight).sum() + (weights * far).sum())

    def _named(self, pairs: Pairs) -> list[tuple[str, str]]:
        ends = zip(pairs.src.tolist(), pairs.dst.tolist(), strict=True)
        return [(self._names[src], self._names[dst]) for src, dst in ends]


def near_hops(topology: Topology, a: str, b: str) -> int:
    """Returns 1 or 2, or 0 for more. A peer sees two hops far, so these counts are exact."""
    links = topology.adjacent
    return 1 if b in links[a] else 0 if links[a].keys().isdisjoint(links[b].keys()) else 2


def workload(demand: Demand, most: int, seed: int = 0) -> tuple[Pairs, bool]:
    """All pairs, or about `most` that give an unbiased estimate, and whether they are a sample."""
    pairs = _thinned(Pairs(demand.src, demand.dst, demand.weight), most, seed)
    return pairs, demand.sampled or len(demand.weight) > most


def _thinned(pairs: Pairs, most: int, seed: int) -> Pairs:
    """Systematic sampling, which keeps the total weight. The result is grouped by destination.

    Pairs heavier than the sampling step count exactly. Each other is taken with a chance in
    proportion to its weight, and then stands for one step.
    """
    src, dst, weight = pairs
    if len(weight) > most:
        descending = np.sort(weight)[::-1]
        steps = descending[::-1].cumsum()[::-1][:most] / np.arange(most, 0, -1)
        step = steps[np.argmax(descending[:most] <= steps)]
        order = np.random.default_rng(seed).permutation(len(weight))
        marks = np.floor(np.minimum(weight[order] / step, 1).cumsum() + 0.5)
        taken = order[np.diff(marks, prepend=0) > 0]
        src, dst, weight = src[taken], dst[taken], np.maximum(weight[taken], step)
        weight = weight * (pairs.weight.sum() / weight.sum())
    order = np.argsort(dst, kind="stable")
    return Pairs(src[order], dst[order], weight[order])

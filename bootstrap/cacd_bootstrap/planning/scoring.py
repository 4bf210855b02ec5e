"""The hops that a demand takes on a topology, by the peers' own router."""

import numpy as np

from cacd_bootstrap.planning.demand import Demand
from cacd_bootstrap.planning.pairs import Pairs
from cacd_node import limits
from cacd_node.overlay.router import Model, Routing
from cacd_node.overlay.topology import Topology

SCORED_PAIRS = 20_000  # each costs a look at two peers' links
ROUTED_PAIRS = 300  # each pair over two hops apart costs a run of the router


class Scorer:
    """Every topology is scored on the same pairs, so sampling blurs their differences little."""

    def __init__(self, demand: Demand, routing: Routing = "greedy") -> None:
        self._pairs, self.sampled = workload(demand, SCORED_PAIRS)
        self._names = demand.names
        self._routing: Routing = routing

    def expected_hops(self, topology: Topology) -> float:
        hops = np.zeros(len(self._pairs.weight))
        if self._routing == "greedy":
            hops[:] = [near_hops(topology, *pair) for pair in self._named(self._pairs)]
        far = Pairs(*(column[hops == 0] for column in self._pairs))
        routed = _thinned(far, ROUTED_PAIRS, seed=0)
        self.sampled |= len(routed.weight) < len(far.weight)
        model = Model(topology, self._routing)
        routes = [model.route(*pair) for pair in self._named(routed)]
        far_hops = [len(route) - 1 if route else limits.MAX_TTL for route in routes]
        # A dot product would leave BLAS threads spinning on the other cores.
        return float((hops * self._pairs.weight).sum() + (routed.weight * far_hops).sum())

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

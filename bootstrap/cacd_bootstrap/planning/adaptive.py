"""The adaptive profile: build some candidates under the cap, score each, and improve the best."""

from itertools import product
from random import Random
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from cacd_bootstrap.planning import orders
from cacd_bootstrap.planning.demand import Demand
from cacd_bootstrap.planning.direct import heavy_pairs, with_direct_links
from cacd_bootstrap.planning.options import Plan, PlanOptions
from cacd_bootstrap.planning.pairs import Weights
from cacd_bootstrap.planning.scoring import Scorer
from cacd_bootstrap.planning.search import searched
from cacd_bootstrap.planning.shares import capped_shares
from cacd_node.errors import InvalidArgument
from cacd_node.overlay.layout import Layout
from cacd_node.overlay.ring import BITS
from cacd_node.overlay.topology import Topology

# Equal segments give a peer at most 2 ring, 2 left, 2 right and 3 backward links.
ALWAYS_FEASIBLE_CAP = 9
EFFORT = 9_000  # candidates times peers; a count, not a time, so that a seed fixes the plan
MOST_PEERS_COMPARED = 50_000  # beyond it, a second candidate is not worth its seconds

_Marginal = Literal["mean", "sent", "received"]


class _Shape(NamedTuple):
    marginal: _Marginal = "mean"
    layout_part: float = 0.5  # the rest of the cap is left for a busy peer's direct links
    chained: bool = True


class _Candidate(NamedTuple):
    shape: _Shape
    topology: Topology
    shift: int


def plan_adaptively(demand: Demand, options: PlanOptions, cap: int) -> Plan:
    """Varies one trait of the best shape so far at a time, then redraws its order and shift."""
    search = _Search(demand, options, cap)
    traits: list[tuple[str, Any]] = [
        *product(["chained"], [False] * (not options.keep_order)),
        *product(["layout_part"], [1, 0.25] * options.has_direct_links),
        *product(["marginal"], get_args(_Marginal)[1:]),
    ]
    count = min(options.candidates, _affordable_candidates(len(demand.names)))
    best = search.build(_Shape(layout_part=0.5 if options.has_direct_links else 1))
    fewest_hops = search.hops(best) if count > 1 else np.inf
    for attempt in range(count - 1):
        change = dict(traits[attempt : attempt + 1])
        variant = search.build(best.shape._replace(**change))
        if (hops := search.hops(variant)) < fewest_hops:
            best, fewest_hops = variant, hops
    if best.topology.max_degree > cap:
        raise InvalidArgument(
            f"--max-degree {cap} cannot be met: even with equal segments, one of these "
            f"{len(demand.names)} peers has {best.topology.max_degree} links; "
            f"{ALWAYS_FEASIBLE_CAP} is always enough"
        )
    return Plan(
        searched(best.topology, demand, options), best.shift, count > 1 and search.scorer.sampled
    )


def _affordable_candidates(peers: int) -> int:
    return max(2, EFFORT // peers) if peers <= MOST_PEERS_COMPARED else 1


class _Search:
    def __init__(self, demand: Demand, options: PlanOptions, cap: int) -> None:
        self.scorer = Scorer(demand, options.routing)
        self._names = demand.names
        self._options = options
        self._cap = cap
        self._rng = Random(options.seed)
        self._heavy = heavy_pairs(demand)
        sent, received = demand.sent / demand.sent.sum(), demand.received / demand.received.sum()
        self._marginals = {"mean": demand.activity, "sent": sent, "received": received}

    def build(self, shape: _Shape) -> _Candidate:
        drawn = self._rng.getrandbits(BITS)
        shift = drawn if self._options.shift is None else self._options.shift
        order = self._order(shape)
        layout_cap = min(
            self._cap, max(2 * ALWAYS_FEASIBLE_CAP, int(self._cap * shape.layout_part))
        )
        shares = capped_shares(self._marginals[shape.marginal][order], shift, layout_cap)
        topology = self._linked(order, shares, shift)
        if topology.max_degree > self._cap:
            topology = self._linked(order, np.ones(len(order)), shift)
        return _Candidate(shape, topology, shift)

    def hops(self, candidate: _Candidate) -> float:
        fits = candidate.topology.max_degree <= self._cap
        return self.scorer.expected_hops(candidate.topology) if fits else np.inf

    def _order(self, shape: _Shape) -> list[int]:
        if self._options.keep_order:
            return list(range(len(self._names)))
        if shape.chained:
            return orders.chained(self._names, self._heavy, self._rng)
        return orders.shuffled(self._names, self._rng)

    def _linked(self, order: list[int], shares: Weights, shift: int) -> Topology:
        names = [self._names[index] for index in order]
        layout = Layout.from_weights(names, shares.tolist(), shift)
        heavy = self._heavy if self._options.has_direct_links else []
        return with_direct_links(layout, heavy, self._cap)

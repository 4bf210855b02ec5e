"""Chooses new direct links for a layout that stays as it is."""

from collections.abc import Callable, Collection
from math import sqrt

from cacd_bootstrap.planning.demand import Demand
from cacd_bootstrap.planning.direct import add_within_limits, heavy_pairs, with_direct_links
from cacd_bootstrap.planning.measured import Split
from cacd_bootstrap.planning.options import PlanOptions
from cacd_bootstrap.planning.search import is_searchable, probed, searched
from cacd_bootstrap.planning.smoothing import smoothed
from cacd_node.overlay.topology import Pair, Topology

RELINK_GAIN = 0.005  # of the expected hops; a few links change, and no address
CHANCE_HOPS = 1.5  # divided by sqrt(messages scored), about two standard errors of a gain


class Relinking:
    """Links go to the heaviest pairs, unless other links do better on held-out messages."""

    def __init__(self, current: Topology, options: PlanOptions, barred: Collection[Pair]) -> None:
        self._current = current
        self._options = options
        self._barred = barred
        self._proven: Topology | None = None

    def forecast(self, split: Split, score: Callable[[Topology], float], kept: float) -> float:
        """The hops after a relink. `score` is for the unseen messages, which now take `kept`."""
        best = self._for_heaviest_pairs(split.seen)
        hops = score(best)
        if self._options.cap is None or not is_searchable(best, self._options):
            return hops
        # A leave can force a relink, which must not throw away the hubs of an earlier search.
        fitted = self._fitted(best, self._options.cap)
        fitted_hops = kept if fitted.direct == self._current.direct else score(fitted)
        if fitted_hops < hops:
            self._proven, best, hops = fitted, fitted, fitted_hops
        # A search can move most links, so its gain must be beyond chance.
        to_beat = min(hops, kept) * (1 - RELINK_GAIN) - CHANCE_HOPS / sqrt(split.unseen_messages)
        demand = smoothed(split.seen, split.seen_variance)
        probe = probed(best, demand, self._options.seed, self._barred)
        if probe is not best and score(probe) < to_beat:
            found = searched(best, demand, self._options, self._current.direct, self._barred)
            if (found_hops := score(found)) < to_beat:
                self._proven, hops = found, found_hops
        return hops

    def links_for(self, demand: Demand) -> Topology:
        return self._proven or self._for_heaviest_pairs(demand)

    def _for_heaviest_pairs(self, demand: Demand) -> Topology:
        options, current = self._options, self._current
        if options.cap is None or not options.has_direct_links:
            return Topology(current.layout)
        heavy = [each for each in heavy_pairs(demand) if each[:2] not in self._barred]
        return with_direct_links(current.layout, heavy, options.cap, set(current.direct))

    def _fitted(self, heaviest: Topology, cap: int) -> Topology:
        """The present links as far as they fit. Those of `heaviest` fill any room that is left."""
        wanted = [*self._current.direct, *heaviest.direct]
        usable = (pair for pair in wanted if pair not in self._barred)
        return add_within_limits(Topology(self._current.layout), usable, cap)

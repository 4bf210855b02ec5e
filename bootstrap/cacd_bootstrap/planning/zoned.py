"""Direct links for an overlay with zones. Its hops differ in length, so time is what counts."""

from collections.abc import Callable, Collection, Iterable
from itertools import islice, pairwise
from math import inf

from cacd_bootstrap.planning.demand import Demand
from cacd_bootstrap.planning.direct import HYSTERESIS, add_within_limits, heavy_pairs
from cacd_node.overlay.router import Model
from cacd_node.overlay.topology import Pair, Topology
from cacd_node.overlay.zones import ZonedTopology, Zoning

HOP_TIME = 0.0005  # what one relay adds to a round trip inside a zone
_CANDIDATES_PER_PEER = 8  # each costs a run of the router; there is room for at most 6
_MOST_CANDIDATES = 100_000


class Savings:
    """The time that a direct link would save each heavy pair, times the pair's weight."""

    def __init__(
        self, zoning: Zoning, demand: Demand, can_link: Callable[[str, str], bool]
    ) -> None:
        self._zoning = zoning
        self._topology = topology = ZonedTopology(zoning)
        model = Model(topology)
        linkable = (each for each in heavy_pairs(demand) if can_link(*each[:2]))
        most = min(_CANDIDATES_PER_PEER * len(topology.layout), _MOST_CANDIDATES)
        self._worth = {
            (a, b): weight * self._saved(route)
            for a, b, weight in islice(linkable, most)
            if (route := model.route(a, b)) and len(route) > 2
        }

    def best_links(self, cap: int, existing: Collection[Pair] = ()) -> Topology:
        def worth(pair: Pair) -> float:
            return self._worth[pair] * (HYSTERESIS if pair in existing else 1)

        best_first = sorted(self._worth, key=worth, reverse=True)
        return add_within_limits(ZonedTopology(self._zoning), best_first, cap)

    def share_of(self, direct: Iterable[Pair]) -> float:
        """The part of all that could be saved that these links do save."""
        return sum(self._worth.get(pair, 0) for pair in direct) / (sum(self._worth.values()) or 1)

    def _saved(self, route: list[str]) -> float:
        crossed = sum(time for hop in pairwise(route) if (time := self._between(*hop)) < inf)
        straight = self._between(route[0], route[-1])
        if straight == inf:  # Nobody has measured the way between two sites.
            straight = crossed / 2
        return max(0, crossed - straight) + HOP_TIME * (len(route) - 2)

    def _between(self, a: str, b: str) -> float:
        zones = self._topology.zone_of(a), self._topology.zone_of(b)
        return 0 if zones[0] == zones[1] else self._zoning.between(*zones)

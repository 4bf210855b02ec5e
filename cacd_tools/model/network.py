"""The network under an overlay: where each peer is, and whether it can be dialled."""

from collections.abc import Mapping, Sequence
from itertools import cycle, pairwise
from typing import NamedTuple

import numpy as np

from cacd_bootstrap.planning.demand import alphabetical
from cacd_tools.model.latency import Latency


class Hosts(NamedTuple):
    latency: Latency | None
    places: Mapping[str, str]  # of each peer; empty without a latency
    behind_nat: frozenset[str]

    def can_link(self, a: str, b: str) -> bool:
        return a not in self.behind_nat or b not in self.behind_nat

    def round_trip(self, path: Sequence[str]) -> float:
        """The seconds along `path` and back, or 0 without a latency."""
        if not self.latency:
            return 0
        return sum(
            self.latency.seconds[hop] for hop in pairwise(map(self.places.__getitem__, path))
        )


ONE_LAN = Hosts(None, {}, frozenset())


class Network(NamedTuple):
    latency: Latency | None = None
    behind_nat: float = 0.0  # a share of the peers

    def hosts(self, names: Sequence[str], seed: int) -> Hosts:
        """Peers are dealt out to the places in turn, the public ones first, so both are even."""
        if self == Network():
            return ONE_LAN
        rng = np.random.default_rng([seed, 2])  # the plain seed made the Zipf demand
        dealt = [names[index] for index in rng.permutation(alphabetical(names))]
        places = dict(zip(dealt, cycle(self.latency.places), strict=False)) if self.latency else {}
        public = max(1, len(names) - round(self.behind_nat * len(names)))
        return Hosts(self.latency, places, frozenset(dealt[public:]))

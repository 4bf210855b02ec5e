"""The traffic that is scored: whose it is, and which of its pairs are routed."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from cacd_bootstrap.planning.demand import Demand
from cacd_bootstrap.planning.pairs import Weights
from cacd_bootstrap.planning.scoring import workload


class Traffic(NamedTuple):
    """All of a demand's pairs, or an unbiased sample of them. The weights sum to 1."""

    demand: Demand
    sampled: bool

    @classmethod
    def of(cls, demand: Demand, most: int, seed: int) -> Self:
        (src, dst, weight), sampled = workload(demand, most, seed)
        return cls(replace(demand, src=src, dst=dst, weight=weight), sampled)

    @property
    def weight(self) -> Weights:
        return self.demand.weight

    def mean(self, values: ArrayLike) -> float:
        """A dot product would leave BLAS threads spinning."""
        return float((np.asarray(values) * self.weight).sum())


def over_all_peers(earlier: Demand, later: Demand) -> tuple[Demand, Demand]:
    """Both demands over one list of peers: the earlier one's, and then the newcomers."""
    names = list(earlier.names)
    # Measured traffic spells a peer as the overlay does, which a file need not.
    spellings = (earlier.with_peer_names().names, [name.lower() for name in names])
    known = {name: index for spelling in spellings for index, name in enumerate(spelling)}
    for name in later.names:
        if known.setdefault(name.lower(), len(names)) == len(names):
            names.append(name)
    place = np.array([known[name.lower()] for name in later.names])
    if later.is_product:
        sent, received = (np.bincount(place, m, len(names)) for m in (later.sent, later.received))
        later = Demand.product(names, sent, received)
    else:
        later = Demand.from_arrays(names, place[later.src], place[later.dst], later.weight)
    return earlier if len(names) == len(earlier.names) else earlier.among(names), later

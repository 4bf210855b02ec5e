"""Whether the peers that relay the most are those that use the overlay the most."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cacd_bootstrap.planning.pairs import Weights

_GROUP_ENDS = (0, 0.01, 0.1, 0.5, 1)  # of the peers, busiest first


class Group(NamedTuple):
    """The means over peers of about the same activity."""

    peers: int
    activity: float
    degree: float
    relay_load: float


def by_activity(activity: Weights, degrees: NDArray[np.int64], relayed: Weights) -> list[Group]:
    """The busiest group comes first."""
    order = np.argsort(-activity, kind="stable")
    ends = sorted({math.ceil(len(order) * end) for end in _GROUP_ENDS})
    groups = (order[first:stop] for first, stop in pairwise(ends))
    return [
        Group(len(group), *(float(each[group].mean()) for each in (activity, degrees, relayed)))
        for group in groups
    ]


def correlation(a: Weights, b: Weights) -> float | None:
    """Returns Pearson's coefficient, or None if either input is constant."""
    if any(np.ptp(each) <= 1e-9 * each.max() for each in (a, b)):
        return None
    return float(np.corrcoef(a / a.max(), b / b.max())[0, 1])

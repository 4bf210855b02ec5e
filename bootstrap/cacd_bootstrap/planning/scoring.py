"""The hops that a demand takes on a topology, by the peers' own router."""

from typing import NamedTuple

import numpy as np

from cacd_bootstrap.planning.demand import Demand
from cacd_bootstrap.planning.pairs import Pairs


class Workload(NamedTuple):
    """The pairs that are routed to score a demand, grouped by destination. Weights sum to 1."""

    pairs: Pairs
    sampled: bool


def workload(demand: Demand, most: int, seed: int = 0) -> Workload:
    """All pairs, or else about `most` that give an unbiased estimate.

    Pairs heavier than the sampling step count exactly. Each other is taken with a chance in
    proportion to its weight, and then stands for one step (systematic sampling).
    """
    src, dst, weight = demand.src, demand.dst, demand.weight
    sampled = len(weight) > most
    if sampled:
        descending = np.sort(weight)[::-1]
        steps = descending[::-1].cumsum()[::-1][:most] / np.arange(most, 0, -1)
        step = steps[np.argmax(descending[:most] <= steps)]
        order = np.random.default_rng(seed).permutation(len(weight))
        marks = np.floor(np.minimum(weight[order] / step, 1).cumsum() + 0.5)
        taken = order[np.diff(marks, prepend=0) > 0]
        src, dst, weight = src[taken], dst[taken], np.maximum(weight[taken], step)
        weight = weight / weight.sum()
    order = np.argsort(dst, kind="stable")
    return Workload(Pairs(src[order], dst[order], weight[order]), sampled or demand.sampled)

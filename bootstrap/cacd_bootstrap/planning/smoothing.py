"""Takes chance out of measured demand, so that a search does not fit it."""

import numpy as np

from cacd_bootstrap.planning.demand import Demand

_LEAST_SHRINKAGE = 0.05  # less than this is not worth a weight for every pair


def smoothed(demand: Demand, variance: float) -> Demand:
    """James-Stein shrinkage towards the product of the marginals, which are far better known.

    `variance` is the sampling variance of the weights, summed. The demand moves by the part of its
    distance from the product that chance explains. It takes a matrix of all pairs.
    """
    expected = np.outer(demand.sent, demand.received)
    np.fill_diagonal(expected, 0)
    expected /= expected.sum()
    observed = np.zeros_like(expected)
    observed[demand.src, demand.dst] = demand.weight
    distance = float(np.square(observed - expected).sum())
    if variance <= _LEAST_SHRINKAGE * distance:
        return demand
    shrinkage = variance / max(variance, distance)
    blend = shrinkage * expected + (1 - shrinkage) * observed
    src, dst = np.nonzero(blend)
    return Demand.from_arrays(demand.names, src, dst, blend[src, dst])

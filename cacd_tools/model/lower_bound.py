"""The hops that no graph can beat, whatever its routing, given its links and its largest degree.

The expected hops are the sum, over k from 0, of the traffic whose ends are over k hops apart. With
m links and degrees up to d, a walk that never turns back has at most d - 1 ways on. So each end of
a link leads to at most r = 1 + (d - 1) + ... + (d - 1)^(k - 1) peers within k hops. A peer then has
at most dr others that near, and the graph at most mr such pairs. At best they are the heaviest.
"""

from typing import NamedTuple

import numpy as np

from cacd_bootstrap.planning import pairs
from cacd_bootstrap.planning.demand import Demand
from cacd_bootstrap.planning.pairs import Indices, Weights


class LowerBound(NamedTuple):
    epl: float
    links: int
    max_degree: int


def lower_bound(demand: Demand, links: int, max_degree: int) -> LowerBound:
    count = len(demand.names)
    low, high = np.minimum(demand.src, demand.dst), np.maximum(demand.src, demand.dst)
    a, b, weight = pairs.merged(count, low, high, demand.weight)
    heaviest_first = np.argsort(-weight)
    a, b, weight = a[heaviest_first], b[heaviest_first], weight[heaviest_first] / weight.sum()
    # Each pair is charged to its peers in two ways, and both are valid. Half to each end suits
    # even demand. All to the end with more partners suits a server with many clients.
    ends = np.column_stack([a, b]).ravel()
    partners = np.bincount(ends, minlength=count)
    halves = _Charges(ends, np.repeat(weight / 2, 2))
    wholes = _Charges(np.where(partners[a] >= partners[b], a, b), weight)
    hops, reach = 1.0, 1
    for _ in range(1, count - 1):  # no path is longer than count - 1
        each, in_all = max_degree * reach, links * reach
        if each >= partners.max() and in_all >= len(weight):
            break
        hops += 1 - min(halves.most(each, 2 * in_all), wholes.most(each, in_all))
        reach = 1 + (max_degree - 1) * reach
    return LowerBound(hops, links, max_degree)


class _Charges:
    """Weights, heaviest first, each of which is charged to one peer."""

    def __init__(self, peers: Indices, weights: Weights) -> None:
        order = np.argsort(peers, kind="stable")
        self._weights = weights
        self._rank = np.empty(len(peers), np.int64)  # among the charges of the same peer
        self._rank[order] = np.arange(len(peers)) - peers[order].searchsorted(peers[order])

    def most(self, each: int, in_all: int) -> float:
        """The largest sum of `in_all` weights, of which one peer has at most `each`."""
        return float(self._weights[self._rank < each][:in_all].sum())

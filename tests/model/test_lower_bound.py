from itertools import combinations, product

import numpy as np
import pytest

from cacd_bootstrap.planning.demand import Demand
from cacd_tools.model.lower_bound import lower_bound
from tests.demands import demand_from


def connected_graphs(count):
    """The degrees and the distances of each, by Floyd and Warshall."""
    a, b = np.array(list(combinations(range(count), 2))).T
    linked = np.zeros((2 ** len(a), count, count), bool)
    linked[:, a, b] = linked[:, b, a] = np.arange(len(linked))[:, None] >> np.arange(len(a)) & 1
    hops = np.where(linked, 1, count)
    for via in range(count):
        hops = np.minimum(hops, hops[:, :, via, None] + hops[:, None, via, :])
    connected = hops[:, a, b].max(axis=1) < count
    return linked[connected].sum(axis=2), hops[connected]


def demands(count):
    names, rng = list("abcdef"[:count]), np.random.default_rng(count)
    yield Demand.uniform(names)
    yield demand_from({(name, "a"): 1 for name in names[1:]})
    for pairs in (2, 4, 8, 16, 32):
        yield Demand.from_arrays(names, *rng.integers(count, size=(2, pairs)), rng.pareto(1, pairs))


@pytest.mark.parametrize("count", [2, 3, 4, 5, 6])
def test_no_graph_beats_the_bound_and_the_best_come_close(count):
    degrees, hops = connected_graphs(count)
    sizes, largest = degrees.sum(axis=1) // 2, degrees.max(axis=1)
    gaps = []
    for demand in demands(count):
        expected = (hops[:, demand.src, demand.dst] * demand.weight).sum(axis=1)
        for links, cap in product(np.unique(sizes).tolist(), np.unique(largest).tolist()):
            best = expected[(sizes <= links) & (largest <= cap)].min()
            gaps.append(best - lower_bound(demand, links, cap).epl)
    assert min(gaps) > -1e-9
    assert np.median(gaps) < 1e-9


def test_the_bound_is_exact_for_a_star_and_for_the_petersen_graph():
    uniform = Demand.uniform(list("abcdefghij"))
    assert lower_bound(uniform, 9, 9).epl == pytest.approx((9 + 2 * 36) / 45)
    assert lower_bound(uniform, 15, 3).epl == pytest.approx((3 + 2 * 6) / 9)


def test_a_cap_pushes_a_servers_clients_down_a_tree():
    demand = demand_from({(f"p{number}", "server"): 1 for number in range(21)})
    assert lower_bound(demand, 1000, 3).epl == pytest.approx((3 + 2 * 6 + 3 * 12) / 21)

import math
import pickle
from collections import Counter

import numpy as np
import pytest

from cacd_bootstrap.planning.demand import Demand
from cacd_node.errors import InvalidArgument
from cacd_node.wire.names import is_name
from tests.demands import demand_from
from tests.planning.shares import shares


def test_pairs_become_shares_and_names_keep_their_order():
    demand = demand_from({("c", "a"): 3, ("a", "b"): 1, ("d", "d"): 9, ("b", "c"): 0})
    assert demand.names == ["c", "a", "b", "d"]
    assert shares(demand) == {("c", "a"): 0.75, ("a", "b"): 0.25}


def test_entropy_is_the_lower_of_the_two_marginals():
    demand = demand_from({("a", "x"): 1, ("b", "x"): 1, ("c", "y"): 1, ("d", "y"): 1})
    assert (demand.source_entropy, demand.destination_entropy, demand.entropy) == (2, 1, 1)


@pytest.mark.parametrize("weight", [1.7e308, 5e-324])
def test_weights_of_any_scale_give_the_same_shares(weight):
    demand = demand_from({("a", "b"): weight, ("b", "a"): weight})
    assert shares(demand) == {("a", "b"): 0.5, ("b", "a"): 0.5}


@pytest.mark.parametrize("weight", [-1, math.nan, math.inf])
def test_an_impossible_weight_is_refused(weight):
    with pytest.raises(InvalidArgument, match="negative or not finite"):
        demand_from({("a", "b"): weight})


def test_zipf_has_the_papers_entropy_and_two_different_permutations():
    demand = Demand.zipf(300, 1.0, seed=0)
    assert demand.entropy == pytest.approx(6.37, abs=0.005)
    assert sorted(demand.sent) == sorted(demand.received)
    assert list(demand.sent) != list(demand.received)
    assert list(demand.sent) == list(Demand.zipf(300, 1.0, seed=0).sent)
    assert list(demand.sent) != list(Demand.zipf(300, 1.0, seed=1).sent)


def test_zipf_peers_sort_by_number():
    assert Demand.zipf(2, 1, 0).names == ["peer-01", "peer-02"]
    assert Demand.zipf(100, 1, 0).names[::99] == ["peer-001", "peer-100"]


def test_a_product_is_exact_up_to_a_thousand_peers():
    assert shares(Demand.product("abc", [1, 1, 0], [0, 1, 3])) == pytest.approx(
        {("a", "b"): 1 / 7, ("a", "c"): 3 / 7, ("b", "c"): 3 / 7}
    )
    largest = Demand.zipf(1000, 1, 0)
    assert (largest.sampled, len(largest.weight)) == (False, 1000 * 999)


def test_a_larger_product_is_a_fair_sample_with_exact_marginals():
    weights = np.arange(1.0, 1002) ** -2
    demand = Demand.product(map(str, range(1001)), weights, weights)
    assert demand.sampled
    assert demand.sent / demand.sent[0] == pytest.approx(weights, rel=1e-15)
    exact = np.outer(weights, weights)
    np.fill_diagonal(exact, 0)
    drawn = np.zeros_like(exact)
    drawn[demand.src, demand.dst] = demand.weight
    assert not drawn.diagonal().any()
    assert np.abs(drawn - exact / exact.sum()).max() < 0.002


@pytest.mark.parametrize("count", [3, 1001])
@pytest.mark.parametrize("others", [0, 1e-30, 1e-300])
def test_a_peer_with_all_of_the_weight_talks_to_the_others(count, others):
    weights = [1] + [others] * (count - 1)
    demand = Demand.product(map(str, range(count)), weights, weights)
    assert demand.weight[demand.src == 0].sum() == pytest.approx(0.5, abs=0.01)
    assert demand.weight[demand.dst == 0].sum() == pytest.approx(0.5, abs=0.01)


def test_among_has_exactly_the_given_peers():
    demand = demand_from({("a", "b"): 1, ("b", "a"): 3, ("a", "c"): 5})
    chosen = demand.among(["new", "b", "a"])
    assert chosen.names == ["new", "b", "a"]
    assert shares(chosen) == pytest.approx({("a", "b"): 0.25, ("b", "a"): 0.75})


def test_among_keeps_the_marginals_of_a_product():
    chosen = Demand.product("abc", [1, 2, 4], [1, 2, 4]).among(["c", "new", "a"])
    assert list(chosen.marginal / chosen.marginal.sum()) == [0.8, 0, 0.2]


@pytest.mark.parametrize("demand", [demand_from({("a", "b"): 1}), Demand.uniform("ab")])
def test_peers_without_any_demand_are_uniform(demand):
    assert shares(demand.among("xy")) == {("x", "y"): 0.5, ("y", "x"): 0.5}


def test_busiest_counts_sending_and_receiving_and_keeps_the_order():
    demand = demand_from({("quiet", "b"): 1, ("b", "sink"): 4, ("c", "sink"): 3})
    assert demand.busiest(2).names == ["b", "sink"]
    assert demand.busiest(9).names == demand.names


def test_peer_names_are_valid_and_unique_and_valid_ones_stay():
    names = [
        "Ann@x.org",
        "ann x.org",
        "Ann-x.org",
        "ann-x.org-2",
        "東京",
        "大阪",
        "y" * 70,
        "y" * 80,
    ]
    renamed = Demand.uniform(names).with_peer_names().names
    assert all(map(is_name, renamed))
    assert len(set(renamed)) == len(names)
    assert renamed[2:4] == ["ann-x.org", "ann-x.org-2"]


def test_among_knows_a_peer_by_either_name():
    demand = demand_from({("Ann@x.org", "Bob"): 1, ("Bob", "Cy"): 1})
    assert shares(demand.among(["ann-x.org", "bob"])) == {("ann-x.org", "bob"): 1}
    assert shares(demand.among(["ANN@X.ORG", "Bob"])) == {("ANN@X.ORG", "Bob"): 1}


def test_the_busiest_keep_the_peer_names_that_they_have_in_the_whole():
    whole = demand_from({("京都", "大阪"): 1, ("東京", "大阪"): 9})
    names = whole.busiest(2).with_peer_names().names
    assert names == whole.with_peer_names().names[1:]


def test_samples_follow_the_weights():
    demand = demand_from({("a", "b"): 1, ("b", "c"): 3})
    drawn = Counter(demand.sample(10_000, np.random.default_rng(0)))
    assert drawn == pytest.approx({("a", "b"): 2500, ("b", "c"): 7500}, abs=150)
    assert Demand.uniform(["alone"]).sample(5, np.random.default_rng(0)) == []


def test_demand_survives_pickling_and_cannot_be_changed():
    demand = Demand.zipf(5, 1, 0)
    assert shares(pickle.loads(pickle.dumps(demand))) == shares(demand)
    with pytest.raises(ValueError, match="read-only"):
        demand.weight[0] = 1

from itertools import product
from random import Random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cacd_bootstrap.demand_files import read_demand
from cacd_bootstrap.planning import adaptive, orders
from cacd_bootstrap.planning.adaptive import ALWAYS_FEASIBLE_CAP
from cacd_bootstrap.planning.demand import Demand
from cacd_bootstrap.planning.direct import add_within_limits, heavy_pairs, with_direct_links
from cacd_bootstrap.planning.distances import distances
from cacd_bootstrap.planning.planner import PlanOptions, plan
from cacd_bootstrap.planning.scoring import Scorer, workload
from cacd_bootstrap.planning.shares import degrees
from cacd_node.errors import InvalidArgument
from cacd_node.overlay.layout import Layout
from cacd_node.overlay.ring import RING
from cacd_node.overlay.router import Model
from cacd_node.overlay.topology import Topology
from tests.demands import demand_from
from tests.overlay.cases import SHIFTS, distance, seeded
from tests.traces import trace_path


def routed_hops(topology, demand):
    """Every pair through the router, with no shortcut and no sample."""
    model, names = Model(topology), demand.names
    rows = zip(demand.src, demand.dst, demand.weight, strict=True)
    return sum(weight * (len(model.route(names[a], names[b])) - 1) for a, b, weight in rows)


def sparse_demand(count, pairs, seed):
    rng = np.random.default_rng(seed)
    ends = np.minimum(rng.zipf(1.3, (2, pairs)), count) - 1
    return Demand.from_arrays(map(str, range(count)), *ends, rng.pareto(1, pairs))


def trace(name):
    return read_demand(trace_path(f"{name}.csv")).demand


@seeded(25)
@given(st.integers(1, 90), st.integers(0, 300), st.integers(ALWAYS_FEASIBLE_CAP, 40), SHIFTS)
def test_any_demand_is_planned_within_both_limits(count, pairs, cap, shift):
    demand = sparse_demand(count, pairs, seed=shift)
    planned = plan(demand, PlanOptions(max_degree=cap, shift=shift))
    topology = planned.topology
    assert sorted(topology.layout.names) == sorted(demand.names)
    assert topology.max_degree <= cap
    assert len(topology.links()) <= 6 * count
    assert shift in [segment.start for segment in topology.layout.segments.values()]


def test_two_thousand_peers_that_all_send_to_one_still_meet_the_cap():
    demand = demand_from({(str(peer), "sink"): 1 for peer in range(2000)})
    topology = plan(demand, PlanOptions()).topology
    assert len(topology.adjacent["sink"]) == topology.max_degree == 64
    assert routed_hops(topology, demand) > demand.entropy + 2  # the cap costs the paper's bound


def test_a_cap_that_cannot_be_met_is_a_clear_error():
    with pytest.raises(InvalidArgument, match=r"--max-degree 4 cannot be met.*9 is always enough"):
        plan(Demand.zipf(50, 1, 0), PlanOptions(max_degree=4))
    assert plan(Demand.zipf(5, 1, 0), PlanOptions(max_degree=4)).topology.max_degree <= 4
    with pytest.raises(InvalidArgument, match="no limit on links"):
        PlanOptions("paper", max_degree=20)


def test_a_seed_fixes_the_plan_and_the_order_can_be_kept():
    demand = sparse_demand(60, 400, 1)
    first, again, other = (plan(demand, PlanOptions(seed=seed)).topology for seed in (1, 1, 2))
    assert (first.layout.segments, first.direct) == (again.layout.segments, again.direct)
    assert first.layout.segments != other.layout.segments
    assert plan(demand, PlanOptions(shift=0, keep_order=True)).topology.layout.names == demand.names


def test_a_very_large_overlay_gets_its_first_candidate_unscored(monkeypatch):
    demand = Demand.zipf(150, 1, 0)
    first = plan(demand, PlanOptions(candidates=1, steps=0)).topology
    monkeypatch.setattr(adaptive, "MOST_PEERS_COMPARED", 149)
    planned = plan(demand, PlanOptions(steps=0))
    assert (planned.topology.links(), planned.sampled) == (first.links(), False)


def test_a_quiet_peer_keeps_a_part_of_a_fair_share():
    demand = demand_from({("a", "b"): 1}).among(["a", "b", *map(str, range(48))])
    segments = plan(demand, PlanOptions()).topology.layout.segments
    assert min(segment.length for segment in segments.values()) > 0.099 * RING / 50


def test_the_papers_routing_gets_no_links_that_it_cannot_use():
    assert plan(Demand.zipf(40, 1, 0), PlanOptions(routing="paper")).topology.direct == []


@seeded(100)
@given(st.lists(st.integers(1, 200), min_size=1, max_size=60), st.integers(0, 2**32))
def test_the_quick_count_of_degrees_agrees_with_the_topology(weights, seed):
    names, shift = list(map(str, range(len(weights)))), Random(seed).randrange(RING)
    links = Topology(Layout.from_weights(names, weights, shift)).adjacent
    assert degrees(np.array(weights, float), shift).tolist() == [len(links[n]) for n in names]


@seeded(50)
@given(st.lists(st.integers(0, 200), min_size=1, max_size=30), SHIFTS)
def test_distances_in_bulk_agree_with_the_routers(weights, shift):
    names = list(map(str, range(len(weights))))
    segments = Layout.from_weights(names, weights, shift).segments.values()
    ends = list(product(segments, repeat=2))
    a, b = np.array(ends * 10).transpose(1, 0, 2)  # up to more than one block
    assert distances(a, b).tolist() == [distance(*pair) for pair in ends] * 10


def test_a_chained_order_has_everyone_once_and_the_heaviest_pairs_side_by_side():
    heavy = [("a", "b", 9), ("b", "c", 8), ("a", "c", 7), ("b", "d", 6), ("e", "f", 5)]
    names = list("abcdefg")
    for seed in range(10):
        order = "".join(names[index] for index in orders.chained(names, heavy, Random(seed)))
        assert sorted(order) == names
        assert all(chain in order or chain[::-1] in order for chain in ("abc", "ef"))


def test_a_direct_link_gives_way_only_to_a_clearly_better_one():
    layout = Layout.from_weights(list(map(str, range(200))), [1] * 200, RING // 7)
    base = Topology(layout)
    model = Model(base)
    old, new, *_ = (("0", b) for b in layout.names if len(model.route("0", b)) == 3)
    cap = len(base.adjacent["0"]) + 1
    for weight, winner in ((1.1, old), (2, new)):
        heavy = heavy_pairs(demand_from({old: 1, new: weight}))
        assert with_direct_links(layout, heavy, cap, {old}).direct == [winner]
    assert add_within_limits(Topology(layout), [("0", "gone"), new, old], cap).direct == [new]


def test_the_scorer_is_exact_on_few_pairs_and_close_on_a_sample():
    for demand, sampled in ((sparse_demand(300, 250, 2), False), (Demand.zipf(170, 0.5, 0), True)):
        topology = plan(demand, PlanOptions("paper")).topology
        scorer = Scorer(demand)
        expected = pytest.approx(routed_hops(topology, demand), rel=0.03 if sampled else 1e-9)
        assert scorer.expected_hops(topology) == expected
        assert scorer.sampled == sampled


def test_a_workload_counts_heavy_pairs_exactly():
    demand = sparse_demand(500, 20_000, 3)
    pairs, sampled = workload(demand, 200)
    assert sampled
    assert 190 <= len(pairs.weight) <= 210
    assert pairs.weight.sum() == pytest.approx(1)
    assert pairs.weight.max() == pytest.approx(demand.weight.max(), rel=0.01)


@pytest.mark.parametrize(
    ("name", "most_hops"),
    [
        ("ms-projector", 1.12),
        ("fb-coflow", 2.50),
        ("hpc-amr", 1.10),
        ("email-eu", 1.42),
        ("enron", 1.30),
        ("zipf", 1.82),
    ],
)
def test_real_demand_takes_few_hops(name, most_hops):
    demand = Demand.zipf(300, 1, 0) if name == "zipf" else trace(name)
    topology = plan(demand, PlanOptions()).topology
    assert topology.max_degree <= 64
    assert len(topology.links()) <= 6 * len(demand.names)
    assert routed_hops(topology, demand) <= most_hops


def test_a_plan_holds_for_later_traffic():
    earlier, later = trace("email-eu.first"), trace("email-eu.second")
    members = dict.fromkeys(earlier.names + later.names)
    assert routed_hops(plan(earlier.among(members), PlanOptions()).topology, later) <= 1.70

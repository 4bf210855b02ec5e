"""The search for direct links, in a plan and in a review."""

from collections import defaultdict
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from cacd_bootstrap.demand_files import read_demand
from cacd_bootstrap.planning import relinking, search
from cacd_bootstrap.planning.annealing import Annealer
from cacd_bootstrap.planning.demand import Demand
from cacd_bootstrap.planning.direct import link_room
from cacd_bootstrap.planning.measured import Row
from cacd_bootstrap.planning.planner import PlanOptions, plan
from cacd_bootstrap.planning.review import Review, decide
from cacd_bootstrap.planning.scoring import Scorer, near_hops
from cacd_bootstrap.planning.search import searched
from cacd_bootstrap.planning.smoothing import smoothed
from cacd_node.overlay.topology import Topology
from cacd_tools.model.routes import route_all
from cacd_tools.model.traffic import Traffic
from tests.traces import trace_path
from tests.zonings import merge

EVEN = Demand.zipf(100, 0, 0)
BRIEF = PlanOptions(candidates=1, steps=600)


def unsearched(demand, **options):
    return plan(demand, PlanOptions(candidates=1, steps=0, **options)).topology


@cache
def improved():
    return plan(EVEN, BRIEF).topology


def routed(topology, demand):
    return route_all(topology, "greedy", Traffic(demand, sampled=False))


def counted(demand, messages, seed):
    counts = np.random.default_rng(seed).multinomial(messages, demand.weight)
    rows = defaultdict(dict)
    for (src, dst, _), count in zip(demand.rows(), counts.tolist(), strict=True):
        if count:
            rows[src][dst] = count
    return [Row(src, 1, row) for src, row in rows.items()]


def reviewed(topology, rows, **fields):
    return decide(Review(topology.layout, topology.direct, rows, BRIEF, **fields), None)


def test_a_cold_sweep_never_adds_hops_and_its_counts_stay_true():
    demand = Demand.zipf(60, 0.3, 0)
    topology = unsearched(demand)
    annealer, rng = Annealer(topology, demand, (), ()), np.random.default_rng(0)
    costs = []
    for _ in range(4):
        topology = Topology(topology.layout, annealer.direct())
        hops = np.array([near_hops(topology, a, b) or 3 for a, b, _ in demand.rows()])
        assert annealer.far_share == pytest.approx(demand.weight[hops == 3].sum())
        assert annealer.degrees.tolist() == [len(topology.adjacent[n]) for n in demand.names]
        costs.append((hops * demand.weight).sum())
        annealer.sweep(0, np.full(60, 64), rng)
    assert costs == sorted(costs, reverse=True)
    assert costs[-1] < costs[0]


def test_the_scorers_loads_are_the_routers():
    demand = Demand.zipf(40, 0.5, 0)  # so few that none is sampled
    topology = plan(demand, PlanOptions("paper")).topology
    hops, relayed = Scorer(demand).hops_and_load(topology)
    routes = routed(topology, demand)
    assert (hops, relayed) == (pytest.approx(routes.epl), pytest.approx(routes.relayed))


def test_a_search_saves_hops_within_the_limits_and_a_seed_fixes_it():
    start = unsearched(EVEN, max_degree=14)
    barred = set(improved().direct) - set(start.direct)
    options = replace(BRIEF, max_degree=14, steps=250)
    found = searched(start, EVEN, options, barred=barred)
    score = Scorer(EVEN).expected_hops
    assert score(found) < score(start) - 0.05
    assert (found.max_degree, found.link_count) == (14, 600)
    assert barred.isdisjoint(found.direct)
    reordered = EVEN.among(reversed(EVEN.names))
    assert searched(start, reordered, options, barred=barred).direct == found.direct


@pytest.mark.long
def test_the_limit_holds_back_hubs_that_would_relay_more(monkeypatch):
    demand = Demand.zipf(150, 0, 0)
    start = unsearched(demand)
    assert routed(searched(start, demand, PlanOptions()), demand).relayed.max() <= 0.12
    monkeypatch.setattr(search, "MOST_RELAYED", 1)
    assert routed(searched(start, demand, PlanOptions()), demand).relayed.max() > 0.15


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
def test_nearly_even_real_demand_takes_few_hops_and_overloads_no_relay(seed):
    demand = read_demand(trace_path("fb-coflow.csv")).demand
    topology = plan(demand, PlanOptions(seed=seed)).topology
    routes = routed(topology, demand)
    assert routes.epl <= 2.15
    assert routes.relayed.max() <= 0.12
    assert topology.max_degree <= 64
    assert link_room(topology) >= 0


def test_smoothing_takes_out_chance_and_leaves_a_hot_pair():
    even = Demand.zipf(30, 0, 0)
    counts = np.random.default_rng(0).multinomial(1000, even.weight)
    noisy = Demand.from_arrays(even.names, even.src, even.dst, counts)
    assert smoothed(noisy, 0) is noisy
    assert smoothed(noisy, 1 / 1000).weight.std() < (counts / 1000).std() / 3
    counts[0] = 100
    hot = Demand.from_arrays(even.names, even.src, even.dst, counts)
    assert smoothed(hot, 1 / 1100).weight.max() == pytest.approx(100 / 1100, rel=0.15)


def test_a_review_adopts_searched_links_and_the_next_does_not_even_search(monkeypatch):
    start = unsearched(EVEN)
    decision = reviewed(start, counted(EVEN, 8000, 0))
    found, score = Topology(decision.layout, decision.direct), Scorer(EVEN).expected_hops
    assert decision.action == "relink"
    assert score(found) < score(start) - 0.05
    monkeypatch.delattr(relinking, "searched")
    assert reviewed(found, counted(EVEN, 8000, 1)).action == "keep"


@pytest.mark.long
def test_searched_links_do_not_flap_under_steady_demand():
    actions = {reviewed(improved(), counted(EVEN, 4000, seed)).action for seed in range(20)}
    assert actions == {"keep"}


@pytest.mark.long
def test_a_replan_searches_too():
    decision = reviewed(unsearched(EVEN), counted(EVEN, 4000, 0), replan_because="asked for")
    score = Scorer(EVEN).expected_hops
    assert score(Topology(decision.layout, decision.direct)) < score(unsearched(EVEN)) - 0.05


@pytest.mark.long
def test_a_hot_pair_gets_a_link_among_searched_ones():
    a, b = next((a, b) for a, b, _ in EVEN.rows() if not near_hops(improved(), a, b))
    decision = reviewed(improved(), [*counted(EVEN, 20_000, 0), Row(a, 1, {b: 800})])
    assert decision.action == "relink"
    assert (a, b) in decision.direct


@pytest.mark.long
def test_a_leave_that_forces_a_relink_keeps_the_searched_links():
    demand = Demand.zipf(120, 0, 0)
    before = plan(demand, PlanOptions(candidates=1)).topology
    left = (Topology(merge(before.layout, [name]), before.direct) for name in demand.names)
    after = next(each for each in left if link_room(each) < 0)
    decision = reviewed(after, counted(demand, 5000, 0))
    assert (decision.action, decision.direct) == ("relink", after.direct[: link_room(after)])

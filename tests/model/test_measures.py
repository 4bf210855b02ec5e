"""Each measure against a naive one, or against a case that can be worked out by hand."""

from itertools import combinations, permutations

import numpy as np
import pytest

from cacd_bootstrap.planning.demand import Demand
from cacd_bootstrap.planning.planner import PlanOptions, plan
from cacd_node.overlay.ring import BITS, RING
from cacd_tools.model.chord import Chord
from cacd_tools.model.failures import Faults, LiveLinks, deliver
from cacd_tools.model.graph import shortest_hops, smallest_cuts
from cacd_tools.model.routes import route_all
from cacd_tools.model.traffic import Traffic, over_all_peers
from tests.demands import demand_from


def overlay(nodes, exponent=1, seed=0):
    demand = Demand.zipf(nodes, exponent, seed)
    return demand, plan(demand, PlanOptions("paper", seed=seed)).topology


def delivery(nodes, routing, faults, messages=4000):
    demand, topology = overlay(nodes)
    traffic = Traffic.of(demand, 10_000, 0)
    return deliver(topology, routing, traffic, faults, seed=0, messages=messages)


def test_shortest_paths_agree_with_a_plain_search_when_links_are_down():
    demand, topology = overlay(40)
    live = LiveLinks(topology)
    live.draw(0.75, np.random.default_rng(0))
    seen = set()
    for src in demand.names:
        hops, queue = {src: 0}, [src]
        for name in queue:
            assert all(name in live[other] for other in live[name])
            queue += (new := live[name] - hops.keys())
            hops |= dict.fromkeys(new, hops[name] + 1)
        for dst in set(demand.names) - {src}:
            assert shortest_hops(live, src, dst) == hops.get(dst, 0)
            seen.add(hops.get(dst, 0))
    assert seen >= {0, 1, 2, 3, 4, 5}


@pytest.mark.parametrize("count", [2, 3, 40])
def test_chord_agrees_with_a_naive_one(count):
    ids = np.random.default_rng(count).choice(RING, count, replace=False)
    points = ids.tolist()
    fingers = {
        a: {min(points, key=lambda b: (b - a - 2**k) % RING) for k in range(BITS)} - {a}
        for a in points
    }
    both = {a: fingers[a] | {b for b in points if a in fingers[b]} for a in points}

    def walk(here, goal, both_ways):
        def gap(point):
            short, past = (goal - point) % RING, (point - goal) % RING
            return min(short, past) if both_ways else short

        links = (both if both_ways else fingers)[here]
        return 0 if here == goal else 1 + walk(min(links, key=gap), goal, both_ways)

    chord = Chord(ids)
    assert chord.links == sum(map(len, both.values())) / 2
    assert chord.max_degree == max(map(len, both.values()))
    src, dst = np.array(list(permutations(range(count), 2))).T
    for both_ways in (False, True):
        naive = [walk(points[a], points[b], both_ways) for a, b in zip(src, dst, strict=True)]
        assert chord.hops(src, dst, both_ways=both_ways).tolist() == naive


def test_every_cut_that_is_reported_exists():
    demand, topology = overlay(10)
    share, links = dict(zip(demand.names, demand.activity, strict=True)), topology.links()
    cuts = smallest_cuts(topology, demand.names, demand.activity)
    assert [cut.activity for cut in cuts] == [0.1, 0.25, 0.4]
    for cut in cuts:
        assert cut.links in {
            sum((a in side) != (b in side) for a, b in links)
            for side in combinations(demand.names, cut.peers)
            if cut.activity <= sum(map(share.get, side)) <= 1 - cut.activity
        }


def test_the_papers_example_is_relayed_by_u3_and_u2():
    names, shares = [f"u{n}" for n in range(1, 7)], [0.1, 0.15, 0.2, 0.25, 0.1, 0.2]
    options = PlanOptions("paper", shift=0, keep_order=True)
    topology = plan(Demand.product(names, shares, shares), options).topology
    routes = route_all(
        topology, "forward", Traffic(Demand.from_arrays(names, [5], [3], [1]), False)
    )
    assert (routes.epl, routes.relayed.tolist()) == (3, [0, 1, 1, 0, 0, 0])


def test_a_single_link_delivers_as_often_as_it_is_up():
    found = delivery(2, "greedy", Faults(0.3))
    assert found.delivered == found.reachable == pytest.approx(0.7, abs=0.1)


@pytest.mark.parametrize("routing", ["paper", "forward", "backward"])
def test_a_ttl_factor_of_one_is_just_enough_for_the_papers_route(routing):
    assert delivery(20, routing, Faults(0, 1)).delivered == 1
    assert delivery(20, routing, Faults(0, 0.99)).delivered == 0


@pytest.mark.parametrize(
    ("routing", "failed", "least"),
    [
        ("greedy", 0.1, 0.995),
        ("greedy", 0.15, 0.995),
        ("greedy", 0.3, 0.97),
        ("greedy", 0.5, 0.88),
        ("paper", 0.1, 0.8),
        ("paper", 0.15, 0.7),
    ],
)
def test_messages_get_around_failed_links(routing, failed, least):
    found = delivery(300, routing, Faults(failed, 3), messages=2000)
    assert least <= found.delivered <= found.reachable
    assert found.hops > found.shortest_hops


def test_later_traffic_finds_its_peers_under_any_spelling():
    earlier = demand_from({("Rack 1", "Bob"): 1})
    later = demand_from({("BOB", "rack-1"): 1, ("bob", "Rack 1"): 2, ("new", "bob"): 1})
    planned, scored = over_all_peers(earlier, later)
    assert planned.names == scored.names == ["Rack 1", "Bob", "new"]
    assert [(src, dst) for src, dst, _ in planned.rows()] == [("Rack 1", "Bob")]
    pairs = {(src, dst): weight for src, dst, weight in scored.rows()}
    assert pairs == {("Bob", "Rack 1"): 0.75, ("new", "Bob"): 0.25}

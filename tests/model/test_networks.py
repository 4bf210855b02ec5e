import json
from collections import Counter
from itertools import combinations, product
from xml.etree import ElementTree

import pytest

from cacd_bootstrap.planning import planner
from cacd_bootstrap.planning.demand import Demand
from cacd_bootstrap.planning.planner import PlanOptions
from cacd_tools.model.failures import Faults
from cacd_tools.model.graph import shortest_hops
from cacd_tools.model.latency import Latency
from cacd_tools.model.network import Network
from cacd_tools.model.simulation import Scenario, simulate
from cacd_tools.model.zoning import plan_for


def on_a_line(**where):
    """Places at these milliseconds from one end."""
    pairs = product(where, repeat=2)
    return Latency(list(where), {(a, b): (abs(where[a] - where[b]) or 0.2) / 1e3 for a, b in pairs})


REGIONS = on_a_line(west=0, middle=60, east=150, far=300)
DEMAND = Demand.zipf(40, 1, seed=0)


def planned(network, demand=DEMAND):
    hosts = network.hosts(demand.names, seed=0)
    return plan_for(demand, PlanOptions(candidates=2), hosts), hosts


def simulated(network, profile="adaptive", routing="greedy", faults=(), demand=DEMAND):
    options = PlanOptions(profile, candidates=2)
    return simulate(Scenario(demand, demand, options, routing, Faults(*faults), network), 1, id)


def test_the_places_chosen_are_far_apart_whatever_their_order_in_the_file():
    latency = on_a_line(a=0, b=3, c=100, d=104, e=300)
    assert latency.farthest_apart(3).places == ["c", "e", "a"]
    assert latency._replace(places=list("edcba")).farthest_apart(3).places == ["c", "e", "a"]


def test_peers_and_public_peers_spread_evenly_by_the_seed():
    hosts = Network(REGIONS, 0.8).hosts(DEMAND.names, seed=1)
    assert set(Counter(hosts.places.values()).values()) == {10}
    assert set(Counter(map(hosts.places.get, hosts.behind_nat)).values()) == {8}
    assert hosts == Network(REGIONS, 0.8).hosts(DEMAND.names[::-1], seed=1)
    assert hosts != Network(REGIONS, 0.8).hosts(DEMAND.names, seed=2)


def test_one_zone_with_no_leaves_is_the_flat_plan():
    plan, _ = planned(Network(on_a_line(a=0, b=4, c=9)))
    flat = planner.plan(DEMAND, PlanOptions(candidates=2))
    assert (type(plan), plan.shift) == (type(flat), flat.shift)
    assert plan.topology.layout.segments == flat.topology.layout.segments
    assert plan.topology.adjacent == flat.topology.adjacent


def test_near_places_share_a_zone():
    plan, _ = planned(Network(on_a_line(a=0, b=100, c=8, d=111)))
    assert [zone.places for zone in plan.zones] == [["a", "c"], ["b"], ["d"]]


def test_zones_merge_until_their_bridges_fit():
    plan, _ = planned(Network(on_a_line(**{f"p{n}": 20 * n for n in range(40)})))
    assert 1 < len(plan.zones) < 40
    assert plan.topology.link_count <= 6 * 40


@pytest.mark.parametrize("latency", [None, REGIONS], ids=["one place", "regions"])
@pytest.mark.parametrize(("behind_nat", "leaves"), [(0.5, 20), (0.9, 36), (1, 39)])
def test_leaves_get_only_links_that_can_come_up_and_lose_nothing(latency, behind_nat, leaves):
    network = Network(latency, behind_nat)
    plan, hosts = planned(network)
    assert plan.topology.leaves.keys() == hosts.behind_nat
    report = simulated(network)
    assert (report["leaves"], report["blocked_links"], report["delivered"]) == (leaves, 0, 1)
    assert report["links"] <= 6 * 40
    assert (report["stretch"] is None) == (latency is None)


def test_zones_keep_the_stretch_near_one_and_a_flat_ring_does_not():
    assert 1 <= simulated(Network(REGIONS))["stretch"] < 1.01
    flat = simulated(Network(REGIONS), "paper")
    assert (flat["zones"], flat["delivered"]) == (1, 1)
    assert flat["stretch"] > 1.3


def test_the_stretch_is_the_routes_time_over_the_straight_time():
    network, names = Network(on_a_line(a=0, b=50, c=60), 1), ["x", "y", "z"]
    at = {place: names.index(name) for name, place in network.hosts(names, 0).places.items()}
    demand = Demand.from_arrays(names, [at["b"], at["a"]], [at["c"], at["b"]], [1, 3])
    # The only relay is in the first place.
    assert simulated(network, demand=demand)["stretch"] == pytest.approx((110 + 150) / (10 + 150))


def test_under_the_paper_s_profile_links_between_two_nats_are_down():
    report = simulated(Network(None, 0.9), "paper")
    assert report["leaves"] == 0 < report["blocked_links"]
    assert report["delivered"] <= report["reachable"] < 1


@pytest.mark.parametrize(("routing", "faults"), [("greedy", (0.3,)), ("paper", (0, 2))])
def test_faults_work_with_zones(routing, faults):
    report = simulated(Network(REGIONS, 0.5), routing=routing, faults=faults)
    assert 0.5 < report["delivered"] <= report["reachable"]
    assert report["shortest_epl"] <= report["epl"]
    assert report["stretch"] >= 1


def test_no_shortest_path_passes_a_leaf():
    links = {"a": {"leaf", "x"}, "leaf": {"a", "b"}, "b": {"leaf", "y"}}
    links |= {"x": {"a", "y"}, "y": {"x", "b"}}
    assert [shortest_hops(links, "a", "b", leaves) for leaves in ([], ["leaf"])] == [2, 3]
    assert shortest_hops(links, "a", "b", ["leaf", "x"]) == 0
    assert shortest_hops(links, "leaf", "x", ["leaf", "x"]) == 2


@pytest.fixture
def regions(tmp_path):
    rows = (f"{a},{b},{1e3 * REGIONS.seconds[a, b]}\n" for a, b in combinations(REGIONS.places, 2))
    (tmp_path / "rtt.csv").write_text("src,dst,rtt_ms\n" + "".join(rows))


@pytest.mark.usefixtures("regions")
def test_every_output_shows_zones_and_roles(cacd, tmp_path):
    flags = "--nodes 12 --latency rtt.csv --zones 3 --behind-nat 0.25"
    plan = json.loads(cacd(f"plan {flags} --json --svg z.svg --graphml z.graphml").stdout)
    peers = plan["peers"]
    assert Counter(peer["role"] for peer in peers) == {"relay": 9, "leaf": 3}
    assert len({peer["codeword"] for peer in peers}) == 12
    assert all(len(peer["homes"]) == 2 * (peer["role"] == "leaf") for peer in peers)
    names = [zone["name"] for zone in plan["zones"]]
    for name in names:
        assert sum(peer["length"] for peer in peers if peer["zone"] == name) == pytest.approx(1)
    table = [line.split() for line in cacd(f"plan {flags}").stdout.splitlines()]
    assert [row[:3] for row in table[1:13]] == [[p["name"], p["zone"], p["role"]] for p in peers]
    graph = ElementTree.parse(tmp_path / "z.graphml")
    assert [data.text for data in graph.findall(".//{*}data[@key='zone']")] == [
        peer["zone"] for peer in peers
    ]
    texts = {each.text for each in ElementTree.parse(tmp_path / "z.svg").findall(".//{*}text")}
    assert {*names, "home 6"} <= texts
    report = cacd(f"simulate {flags}").stdout
    assert f"links           {len(plan['links'])}," in report
    assert "stretch         1.0" in report


@pytest.mark.usefixtures("regions")
@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("plan --zones 2", "give --latency FILE too"),
        ("simulate --latency rtt.csv --zones 5", "rtt.csv has only 4"),
        ("simulate --behind-nat nan", "from 0 to 1"),
        ("plan --latency rtt.csv --svg rtt.csv", "--latency and --svg cannot both use"),
        ("testbed --latency absent.csv", "cannot read absent.csv"),
        ("testbed --behind-nat 0.5 --profile paper", "has no leaves"),
    ],
)
def test_bad_input_gets_one_line(cacd, arguments, cause):
    result = cacd(arguments)
    assert (result.returncode, result.stdout) == (2, "")
    assert cause in result.stderr.splitlines()[-1]

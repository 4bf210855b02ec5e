import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from cacd_bootstrap.demand_files import read_demand
from cacd_bootstrap.planning.demand import Demand
from cacd_bootstrap.planning.planner import PlanOptions, plan
from cacd_node.overlay.ring import RING
from cacd_node.overlay.router import Model
from tests.demands import demand_from
from tests.overlay.cases import SHIFTS, keeps_the_bound, seeded
from tests.planning.shares import shares
from tests.traces import trace_path

PEERS = st.sampled_from("abcdefghijklmnop")
MATRICES = st.dictionaries(st.tuples(PEERS, PEERS), st.floats(0, 1e6), min_size=1, max_size=60)


def segments(demand, **options):
    return plan(demand, PlanOptions(profile="paper", **options)).topology.layout.segments


def expected_hops(demand, topology, routing):
    model = Model(topology, routing)
    by_destination = sorted(shares(demand).items(), key=lambda item: item[0][1])
    return sum(share * (len(model.route(*pair)) - 1) for pair, share in by_destination)


@pytest.mark.parametrize("step", [1, -1], ids=["sources", "destinations"])
def test_lengths_follow_the_marginal_with_the_lower_entropy(step):
    pairs = {("a", "x"): 1, ("a", "y"): 1, ("a", "z"): 1, ("b", "w"): 1}
    placed = segments(demand_from({pair[::step]: n for pair, n in pairs.items()}))
    lengths = [placed[name].length / RING for name in "abx"]
    assert lengths == pytest.approx([0.75, 0.25, 0], abs=1e-9)


def test_the_seed_decides_the_order_and_the_shift():
    demand = Demand.zipf(30, 1, 0)
    assert segments(demand, seed=1) == segments(demand, seed=1)
    assert plan(demand, PlanOptions(seed=1)).shift != plan(demand, PlanOptions(seed=2)).shift
    assert list(segments(demand, seed=1, shift=0)) != list(segments(demand, seed=2, shift=0))


def test_the_order_of_the_input_matters_only_with_keep_order():
    forwards, backwards = Demand.uniform("abcdefg"), Demand.uniform("gfedcba")
    assert segments(forwards) == segments(backwards)
    assert list(segments(backwards, keep_order=True, shift=0)) == list("gfedcba")


def test_giving_the_shift_that_was_drawn_repeats_the_plan():
    demand = Demand.zipf(30, 1, 0)
    drawn = plan(demand, PlanOptions(profile="paper")).shift
    assert segments(demand, shift=drawn) == segments(demand)


def test_nobody_gets_an_empty_plan():
    assert segments(Demand.uniform([])) == {}


@seeded(150)
@given(MATRICES, SHIFTS)
def test_expected_hops_stay_below_entropy_plus_two_for_any_matrix(matrix, shift):
    demand = demand_from(matrix)
    assume(not demand.is_product)
    topology = plan(demand, PlanOptions(profile="paper", shift=shift)).topology
    marginal = demand.marginal / demand.marginal.sum()
    one_way = "backward" if demand.source_entropy < demand.destination_entropy else "forward"
    for routing in ("greedy", "paper", one_way):
        assert keeps_the_bound(routing, expected_hops(demand, topology, routing), marginal)


@pytest.mark.parametrize("trace", ["ms-projector.csv", "enron.csv"])
def test_on_real_traffic_greedy_beats_the_paper_which_keeps_its_bound(trace):
    demand = read_demand(trace_path(trace)).demand
    topology = plan(demand, PlanOptions(profile="paper")).topology
    greedy, paper = (expected_hops(demand, topology, routing) for routing in ("greedy", "paper"))
    assert greedy < paper < demand.entropy + 2

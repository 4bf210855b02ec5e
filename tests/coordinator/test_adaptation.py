"""The core with the real planner, fed by reports, in virtual time."""

from collections import Counter, defaultdict

import numpy as np
import pytest

from cacd_bootstrap import limits
from cacd_bootstrap.core.coordinator import Config
from cacd_bootstrap.core.replanning import PlanInputs
from cacd_bootstrap.planning.demand import Demand
from cacd_bootstrap.planning.measured import enough_messages, weighted_pairs
from cacd_bootstrap.planning.planner import PlanOptions, plan
from cacd_bootstrap.planning.scoring import Scorer
from cacd_node.wire import control
from tests.coordinator.harness import LONGEST_STAGING, OPEN, World
from tests.demands import demand_from


def names(count):
    return [f"p{index}" for index in range(count)]


def clustered(count, seed):
    """Heavy-tailed pairs, which marginals say little about."""
    rng = np.random.default_rng(seed)
    src, dst = rng.integers(count, size=(2, 8 * count))
    return Demand.from_arrays(names(count), src, dst, rng.lognormal(0, 1.5, len(src)))


class Traffic:
    def __init__(self, count, config=OPEN, declared=None):
        self.world = World(config)
        self.peers = self.world.populate(count)
        self.declared = declared
        self.rng = np.random.default_rng(0)

    def run(self, demand, seconds, rate=200):
        """The decisions that it causes."""
        actions = []
        for _ in range(seconds // 2):
            rows = defaultdict(Counter)
            for src, dst in demand.sample(2 * rate, self.rng):
                rows[src][dst] += 1
            for src, row in rows.items():
                self.peers[src].send(control.Report(sent=row))
            self.world.run(2)
            if decision := self.world.decide(self.declared):
                actions.append(decision.action)
                self.world.confirm_staging()
        return actions

    def excess(self, demand):
        """Hops, as a multiple of those of a plan that knows the demand."""
        score = Scorer(demand).expected_hops
        return score(self.world.topology) / score(plan(demand, PlanOptions()).topology)


def measured(world):
    return {(src, dst): weight for src, dst, weight in weighted_pairs(world.core.matrix.rows())}


def test_the_overlay_learns_its_demand_and_learns_again_when_that_changes():
    traffic, first, second = Traffic(50), clustered(50, 1), clustered(50, 2)
    assert traffic.excess(first) > 1.5
    traffic.run(first, 60)
    assert traffic.excess(first) < 1.1
    assert traffic.excess(second) > 1.4
    traffic.run(second, 120)
    assert traffic.excess(second) < 1.1
    assert any("predicted gain" in line for line in traffic.world.logs)


@pytest.mark.parametrize(
    ("demand", "rate"),
    [
        pytest.param(clustered(40, 1), 200, marks=pytest.mark.long),
        pytest.param(Demand.uniform(names(40)), 200, marks=pytest.mark.long),
        (clustered(40, 2), 10),
    ],
    ids=["clustered", "uniform", "light"],
)
def test_steady_demand_causes_no_full_replan_for_ten_minutes(demand, rate):
    traffic = Traffic(40)
    traffic.run(demand, 120, rate)
    actions = traffic.run(demand, 600, rate)
    assert len(actions) > 40
    assert "replan" not in actions


def test_an_idle_overlay_is_not_even_reviewed_and_forgets_nothing_that_it_needs():
    traffic = Traffic(20)
    assert traffic.run(clustered(20, 1), 600, rate=0) == []
    traffic.run(clustered(20, 1), 40)
    traffic.run(clustered(20, 1), 20, rate=0)
    epoch = traffic.world.epoch
    assert traffic.run(clustered(20, 1), 600, rate=0) == []
    assert traffic.world.epoch == epoch
    assert traffic.world.core.matrix.total >= enough_messages(20)


def test_the_papers_profile_follows_the_measured_marginal():
    traffic = Traffic(30, Config(open_to_all=True, profile="paper"))
    to_one = demand_from({(name, "p7"): 1 for name in names(30)})
    assert "relink" not in traffic.run(to_one, 30)
    assert traffic.world.topology.adjacent["p7"].keys() == set(names(30)) - {"p7"}
    assert not traffic.world.topology.direct


def test_declared_demand_gives_way_to_measured_demand():
    declared, real = clustered(40, 1), clustered(40, 2)
    traffic = Traffic(
        40, Config(open_to_all=True, inputs=PlanInputs(b"x", set(names(40)))), declared
    )
    assert traffic.run(real, 10, rate=0) == ["replan"]
    traffic.run(real, 12, rate=1)
    assert traffic.excess(declared) < 1.05
    traffic.run(real, 60)
    assert traffic.excess(real) < 1.1


def test_a_hot_pair_gets_a_link_and_no_address_changes():
    traffic = Traffic(40)
    world, before = traffic.world, traffic.world.segments
    far = next(name for name in names(40)[1:] if name not in world.topology.adjacent["p0"])
    sent = len(world.sent)
    assert traffic.run(demand_from({("p0", far): 1}), 12, rate=2) == ["relink"]
    assert (world.topology.direct, world.segments) == ([("p0", far)], before)
    assert sum(isinstance(each, control.Stage) for each in world.sent[sent:]) in range(2, 20)


def test_one_absurd_reporter_neither_outweighs_the_others_nor_washes_them_away():
    traffic, demand = Traffic(50), clustered(50, 1)
    traffic.run(demand, 60)
    for _ in range(150):
        traffic.peers["p0"].send(control.Report(sent=dict.fromkeys(names(50), 1e12)))
        traffic.run(demand, 2, rate=0)
    weights = measured(traffic.world)
    absurd = sum(weight for (src, _), weight in weights.items() if src == "p0")
    assert absurd <= 0.501 * sum(weights.values())
    assert traffic.excess(demand) < 1.15


@pytest.mark.parametrize("count", [-1, float("nan"), float("inf"), 1e300])
def test_a_report_with_an_impossible_count_ends_the_connection(count):
    world = World()
    peer = world.populate(2)["p0"]
    peer.send(control.Report.model_construct(sent={"p1": count}))
    assert (peer.closed, measured(world)) == (True, {})


def test_only_traffic_to_other_members_counts_and_it_survives_a_restart():
    world = World()
    world.populate(3)["p0"].send(control.Report(sent={"p0": 5, "p1": 7, "nobody": 9}))
    world.run(limits.DEMAND_SAVE_SWEEPS)
    world.restart()
    assert measured(world) == {("p0", "p1"): 7}


def test_fading_survives_a_restart_and_halves_in_a_half_life():
    world = World()
    peers = world.populate(3)
    world.run(limits.DEMAND_SAVE_SWEEPS - world.now)
    for name, peer in peers.items():
        peer.send(control.Report(sent={"p1" if name == "p0" else "p0": 1000}))
    world.run(limits.DEMAND_HALF_LIFE)
    assert measured(world)["p0", "p1"] == pytest.approx(500)
    world.restart()
    assert measured(world)["p0", "p1"] == pytest.approx(500)


def test_an_ephemeral_peers_row_goes_with_it():
    world = World()
    peer = world.populate(2, ephemeral=True)["p0"]
    peer.send(control.Report(sent={"p1": 7}))
    world.run(limits.DEMAND_SAVE_SWEEPS)
    peer.send(control.Leave())
    world.run(limits.DEMAND_SAVE_SWEEPS)
    assert not [key for key in world.store if key.startswith("demand/")]


def test_the_cap_is_restored_soon_after_joins():
    traffic = Traffic(20, Config(open_to_all=True, max_degree=12))
    world, to_one = traffic.world, demand_from({(name, "p7"): 1 for name in names(20)})
    traffic.run(to_one, 30)
    exceeded = 0
    for batch in range(6):
        for index in range(10):
            world.join(f"late-{batch}-{index}")
        world.run(1.1)
        exceeded += world.topology.max_degree > 12
        traffic.run(to_one, 8, rate=0)
        assert world.topology.max_degree <= 12
    assert exceeded


def test_a_restart_under_the_papers_profile_drops_the_direct_links():
    traffic = Traffic(30)
    traffic.run(demand_from({("p0", name): 1 for name in names(8)}), 12, rate=20)
    world = traffic.world
    assert world.topology.direct
    world.restart(Config(open_to_all=True, profile="paper"))
    traffic.peers = world.populate(30)
    traffic.run(Demand.uniform([]), 10)
    assert not world.topology.direct


def test_a_request_during_a_review_gets_a_plan_of_its_own():
    world = World()
    world.populate(3)["p0"].send(control.Report(sent={"p1": 7}))
    world.run(limits.REPLAN_INTERVAL)
    request = world.core.replan(world.now)
    assert world.decide().action == "keep"
    world.run(0)
    assert world.decide().action == "replan"
    assert world.core.outcome_of(request) is None
    world.run(LONGEST_STAGING)
    assert world.core.outcome_of(request).action == "replan"

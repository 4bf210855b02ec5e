import pytest

from cacd_bootstrap import limits
from cacd_bootstrap.core.coordinator import Config
from cacd_bootstrap.core.replanning import PlanInputs
from cacd_node.wire import control
from cacd_node.wire.documents import Assignment
from tests.coordinator.harness import LONGEST_STAGING, OPEN, World


def with_demand(fingerprint=b"first"):
    return Config(open_to_all=True, inputs=PlanInputs(fingerprint, {"p0", "p1", "late"}))


def carry_out_plan(world):
    world.finish_plan()
    world.run(LONGEST_STAGING)
    assert world.core.settled


def test_without_demand_nothing_is_planned():
    world = World()
    world.populate(5)
    world.run(600)
    assert (world.plans, world.epoch) == ([], 1)


def test_only_a_peer_that_the_demand_names_causes_a_plan():
    world = World(with_demand())
    world.join("p0")
    world.run(1)
    assert not world.plans
    assert not world.core.settled
    world.join("p1")
    world.run(limits.REPLAN_QUIET)
    assert [sorted(plan.layout.names) for plan in world.plans] == [["p0", "p1"]]
    carry_out_plan(world)
    world.join("unnamed")
    world.run(60)
    assert not world.plans
    world.join("late")
    world.run(limits.REPLAN_QUIET)
    assert world.plans


def test_endless_joins_do_not_put_a_plan_off_for_ever():
    world = World(with_demand())
    for index in range(int(limits.REPLAN_LONGEST_WAIT) + 2):
        world.join(f"p{index}")
        world.run(1)
    assert len(world.plans) == 1


@pytest.mark.parametrize(
    ("config", "plans"), [(with_demand(), 0), (with_demand(b"second"), 1), (OPEN, 1)]
)
def test_a_restart_plans_only_if_the_demand_changed_and_once_peers_are_back(config, plans):
    world = World(with_demand())
    world.populate(3)
    carry_out_plan(world)
    world.restart(config)
    world.run(3)
    assert not world.plans
    world.populate(3)
    assert len(world.plans) == plans


def test_the_switch_waits_for_all_and_is_saved():
    world = World()
    *early, last = world.populate(3).values()
    planned = world.stage()
    for peer in early:
        peer.confirm_staged()
    last.send(control.Staged(epoch=1))
    world.run(0.5)
    assert not last.got(control.Switch)
    last.confirm_staged()
    world.run(0)
    assert all(peer.got(control.Switch) == [control.Switch(epoch=2)] for peer in [*early, last])
    world.restart()
    assert (world.epoch, world.segments) == (2, planned.segments)


@pytest.mark.parametrize(
    ("ready", "wait"), [(4, limits.STAGING_QUIET), (2, limits.STAGING_LONGEST_WAIT)]
)
def test_slow_peers_delay_the_switch_only_so_long(ready, wait):
    world = World()
    peers = list(world.populate(5).values())
    world.stage()
    for peer in peers[:ready]:
        peer.confirm_staged()
    world.run(peers[0].got(control.Stage)[0].spread + wait - 0.1)
    assert world.epoch == 1
    world.run(0.2)
    assert peers[-1].got(control.Switch)


def test_a_cut_off_peer_delays_no_switch_and_gets_the_plan_from_a_neighbour():
    world = World()
    connected, cut_off = world.populate(2).values()
    world.stage()
    cut_off.drop()
    connected.linked = ["p1"]
    connected.pulse()
    connected.confirm_staged()
    world.run(0)
    assert world.open(Assignment, connected.got(control.PassOn)[-1].assignment).layout == 2


def test_a_peer_that_returns_during_staging_gets_both_assignments():
    world = World()
    world.populate(2)
    world.stage()
    assert [each.type for each in world.join("p0").inbox[-2:]] == ["assign", "stage"]


def test_joins_and_leaves_do_not_wait_for_a_staged_plan_and_become_part_of_it():
    world = World()
    leaver = world.populate(5)["p0"]
    planned = world.stage()
    newcomer = world.join("newcomer")
    leaver.send(control.Leave())
    world.run(0.5)
    assert leaver.got(control.Farewell)
    assert (newcomer.assignment.epoch, newcomer.assignment.layout) == (2, 1)
    world.run(LONGEST_STAGING)
    assert newcomer.got(control.Switch) == [control.Switch(epoch=4)]
    assert newcomer.assignments(staged=True)[-1].view() == world.topology.view("newcomer")
    assert planned.segments.items() & world.segments.items()


def test_a_staged_plan_is_dropped_when_the_last_peer_leaves():
    world = World()
    peer = world.populate(1)["p0"]
    world.stage()
    peer.send(control.Leave())
    world.run(0.5)
    assert (world.segments, world.core.settled) == ({}, True)


def test_a_plan_is_reconciled_with_the_joins_and_leaves_since_it_began():
    world = World(with_demand())
    peers = world.populate(4)
    peers["p3"].send(control.Leave())
    world.join("late")
    world.run(1)
    world.finish_plan()
    world.run(LONGEST_STAGING)
    assert peers["p0"].got(control.Switch)
    assert sorted(world.segments) == ["late", "p0", "p1", "p2"]
    assert [sorted(plan.layout.names) for plan in world.plans] == [sorted(world.segments)]


def test_a_plan_for_peers_that_have_all_left_is_dropped():
    world = World(with_demand())
    world.populate(1)["p0"].send(control.Leave())
    world.run(1)
    carry_out_plan(world)
    assert world.segments == {}


def test_a_crash_during_staging_never_reuses_the_layout_number():
    world = World()
    peer = world.populate(2)["p0"]
    before = world.segments
    world.stage()
    (abandoned,) = peer.assignments(staged=True)
    world.restart()
    peer = world.populate(2)["p0"]
    assert world.segments == before
    assert peer.assignment.epoch > abandoned.epoch
    world.stage()
    assert peer.assignments(staged=True)[0].layout > abandoned.layout


def test_a_failed_plan_is_tried_again_later():
    world = World(with_demand())
    world.populate(2)
    world.plans.clear()
    world.core.review_failed("out of memory", world.now)
    world.run(limits.PLAN_RETRY - 1)
    assert not world.plans
    assert "out of memory" in world.logs[-1]
    world.run(2)
    carry_out_plan(world)


def test_another_routing_comes_with_a_higher_epoch():
    world = World()
    before = world.populate(2)["p0"].assignment
    world.restart(Config(routing="paper"))
    after = world.join("p0").assignment
    assert (after.routing, after.segment) == ("paper", before.segment)
    assert after.epoch > before.epoch


def test_direct_links_last_until_an_end_leaves():
    world = World()
    names = list(world.populate(30))
    world.stage(direct=[("p29", name) for name in names[:20]])
    world.run(LONGEST_STAGING)
    world.join("newcomer")
    world.run(1)
    direct = world.topology.direct
    assert direct
    world.restart()
    assert world.topology.direct == direct
    world.join("p29").send(control.Leave())
    world.run(1)
    assert not [key for key in world.store if key.startswith("direct/")]

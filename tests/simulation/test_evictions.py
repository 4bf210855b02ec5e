"""A coordinator that has been cut off evicts nobody who is alive, and still evicts the dead."""

from unittest.mock import patch

import pytest

from cacd_bootstrap import limits
from cacd_bootstrap.core.liveness import SUSPECTS_ITSELF, Liveness
from cacd_node import limits as peer_limits
from cacd_node.results import Receipt
from tests.simulation.faults import between, cut
from tests.simulation.geography import Site
from tests.simulation.scenario import FORMING, HEALING, converge
from tests.simulation.scripted import empty_world, fleet, run_until, total

OUTAGE = limits.SILENT_SWEEPS + limits.EVICTION_SWEEPS + 5


def overlay_of(size, seed=0, **config):
    world = empty_world(seed, flat=True, **config)
    peers = [world.add_peer(ephemeral=number % 2 == 0) for number in range(size)]
    converge(world, FORMING)
    return world, peers


def talk(world, peers, seconds):
    letters = []
    for _ in range(seconds):
        for _ in range(4):
            src, dst = world.rng.sample(peers, 2)
            letters.append(world.ledger.send(src, dst.name, "", 8, 1))
        world.clock.run(1)
    return letters


def cut_off(world, peers, *others):
    return cut(world, between([world.coordinator.host, *others], [peer.host for peer in peers]))


def placed(world):
    return world.coordinator.core.overlay.places.keys()


@pytest.mark.parametrize("fault", ["silence", "resets", "a restart"])
def test_half_of_the_peers_return_twelve_seconds_after_the_rest(fault):
    world, peers = overlay_of(12)
    epoch = world.coordinator.core.overlay.head.epoch
    if fault != "silence":
        for end in list(world.coordinator.ends.values()):
            world.network.reset(end)
    mends = [cut_off(world, half) for half in (peers[:6], peers[6:])]
    if fault == "a restart":
        world.coordinator.kill()
        world.start_coordinator()
    letters = talk(world, peers, OUTAGE)
    assert (SUSPECTS_ITSELF in world.coordinator.core.warnings()) == (fault == "silence")
    for mend in mends:
        mend()
        letters += talk(world, peers, 12)
    converge(world, FORMING)
    assert all(isinstance(letter.outcome, Receipt) for letter in letters)
    assert world.coordinator.core.overlay.head.epoch == epoch
    assert (total(peers, "links_lost"), world.coordinator.core.warnings()) == (0, [])


@pytest.mark.parametrize(("size", "pause"), [(6, 0), (24, 60)])
def test_a_peer_on_the_coordinators_side_does_not_get_the_others_evicted(size, pause, monkeypatch):
    monkeypatch.setattr(Liveness, "pause", pause)
    world, (beside, *peers) = overlay_of(size)
    world.clock.run(5)
    mend = cut_off(world, peers, beside.host)
    world.clock.run(OUTAGE + 10)
    assert len(placed(world)) == size
    mend()
    converge(world, FORMING + pause)


def test_a_peer_that_died_during_the_outage_is_evicted_after_it():
    world, (dead, *peers) = overlay_of(6)
    mend = cut_off(world, [dead, *peers])
    dead.kill(silently=True)
    world.clock.run(OUTAGE)
    mend()
    run_until(world, lambda: dead.name not in placed(world), OUTAGE)
    assert len(placed(world)) == 5


@pytest.mark.parametrize("silently", [False, True])
def test_the_survivors_of_a_real_disaster_are_mended_in_the_end(silently):
    world, peers = overlay_of(10)
    for peer in peers[2:]:
        peer.kill(silently=silently)
    with patch.object(limits, "SELF_SUSPICION_SWEEPS", 30):
        world.clock.run(OUTAGE)
        assert (len(placed(world)) == 10) == silently
        converge(world, HEALING)


@pytest.fixture
def pauses(monkeypatch):
    """Eight peers then pulse as rarely as 8,000 do."""
    monkeypatch.setattr(limits, "PULSES_PER_SECOND", 1)


def test_pulses_pause_while_all_is_well(pauses):
    world, peers = overlay_of(8)
    core, heard = world.coordinator.core, []
    beat = core.liveness.beat
    core.liveness.beat = lambda control, message: (heard.append(message), beat(control, message))
    world.clock.run(80)
    assert 60 <= len(heard) <= 90
    assert {message.pause for message in heard} == {8}
    assert all(peer.core.status()["coordinator"] == "connected" for peer in peers)


def test_a_long_pause_delays_neither_an_eviction_nor_a_neighbours_word(monkeypatch):
    monkeypatch.setattr(Liveness, "pause", 60)
    world, (frozen, hidden, *_) = overlay_of(8)
    world.clock.run(5)
    frozen.pause()
    run_until(world, lambda: frozen.name not in placed(world), OUTAGE)
    world.clock.run(10)
    cut_off(world, [hidden])
    world.network.reset(
        next(it for it in world.coordinator.ends.values() if it.other.host == hidden.host)
    )
    world.clock.run(limits.OFFLINE_SWEEPS)
    assert {it.name: it.state for it in world.coordinator.core.peers()}[hidden.name] == "cut off"


def test_a_dead_leaf_is_evicted_as_soon_although_its_homes_pause(monkeypatch):
    monkeypatch.setattr(Liveness, "pause", 60)
    world, (*_, leaf) = fleet(0, 0, 0, Site("nat0"))
    leaf.kill()
    run_until(world, lambda: leaf.name not in placed(world), limits.EVICTION_SWEEPS + 3)


def test_a_peer_does_not_take_its_own_pause_for_the_coordinators_absence(pauses):
    world, peers = overlay_of(8)
    checks = total(peers, "replica_checks")
    world.clock.run(40)
    assert total(peers, "replica_checks") == checks
    world.coordinator.pause()
    world.clock.run(8 + peer_limits.COORDINATOR_SILENCE)
    assert total(peers, "replica_checks") >= checks + len(peers)


def test_a_replan_does_not_end_every_pause(monkeypatch):
    monkeypatch.setattr(Liveness, "pause", 100)
    world, _ = overlay_of(16)
    world.clock.run(5)
    core, heard = world.coordinator.core, []
    layout, note = core.overlay.head.layout, core.liveness.heard
    core.liveness.heard = lambda control: (heard.append(control.name), note(control))[1]
    world.coordinator.replan()
    world.clock.run(30)
    assert core.overlay.head.layout > layout
    assert len(heard) < 4


def test_a_leaf_that_came_during_its_homes_pause_and_then_froze_is_evicted_as_soon(monkeypatch):
    monkeypatch.setattr(Liveness, "pause", 100)
    world, _ = fleet(0, 0, 0)
    world.clock.run(5)
    leaf = world.add_peer(relay=False)
    converge(world, FORMING)
    world.clock.run(5)
    leaf.pause()
    run_until(world, lambda: leaf.name not in placed(world), OUTAGE + 5)

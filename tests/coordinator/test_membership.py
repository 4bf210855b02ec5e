import pytest

from cacd_bootstrap import limits
from cacd_bootstrap.core.coordinator import Config
from cacd_node.wire import control
from cacd_node.wire.documents import Assignment, Record
from tests.coordinator.harness import World


def test_a_burst_of_joins_takes_a_handful_of_epochs():
    world = World()
    for index in range(200):
        world.join(f"p{index}")
        world.run(0.05)
    assert "joining" in world.states.values()
    assert not world.core.settled
    world.run(2)
    assert list(world.states.values()) == ["up"] * 200
    assert world.core.settled
    assert world.epoch <= 4


def test_a_pulse_is_answered_with_the_epoch():
    world = World()
    peer = world.populate(1)["p0"]
    peer.pulse()
    assert peer.inbox[-1] == control.Beat(epoch=peer.assignment.epoch, time=world.wall.timestamp())


def test_a_leaver_hears_farewell_after_its_neighbours_have_their_assignments():
    world = World()
    peers = world.populate(5)
    world.sent.clear()
    peers["p2"].send(control.Leave())
    world.run(limits.BATCH_URGENT_WAIT)
    assert [message.type for message in world.sent] == ["assign"] * 4 + ["farewell"]
    assert "p2" not in world.states


def test_a_peer_can_leave_before_it_is_placed():
    world = World()
    peer = world.join("alice")
    peer.send(control.Leave())
    world.run(1)
    assert peer.got(control.Farewell)
    assert (world.epoch, world.states) == (0, {})


@pytest.mark.parametrize(
    ("ephemeral", "grace"),
    [(False, limits.EVICTION_SWEEPS), (True, limits.EPHEMERAL_EVICTION_SWEEPS)],
)
def test_a_crashed_peer_is_evicted_after_the_grace(ephemeral, grace):
    world = World()
    world.populate(3, ephemeral=ephemeral)["p0"].drop()
    world.run(grace)
    assert world.states["p0"] == "down"
    world.run(2)
    assert sorted(world.segments) == ["p1", "p2"]
    world.restart(Config())
    returned = world.join("p0")
    world.run(1)
    assert bool(returned.assignments()) != ephemeral


def test_a_frozen_peer_is_disconnected():
    world = World()
    peers = world.populate(2)
    peers["p0"].frozen = True
    world.run(limits.SILENT_SWEEPS + 2)
    assert peers["p0"].closed
    assert world.states == {"p0": "down", "p1": "up"}


def test_a_peer_that_lost_only_the_coordinator_is_served_through_a_neighbour():
    world = World()
    peers = world.populate(3)
    peers["p0"].drop()
    peers["p1"].linked = peers["p2"].linked = ["p0", "nobody"]
    world.run(3 * limits.EVICTION_SWEEPS)
    assert world.states["p0"] == "cut off"
    assert [len(peers[name].got(control.PassOn)) for name in ("p1", "p2")] == [1, 0]

    def epoch_passed_by(name):
        return world.open(Assignment, peers[name].got(control.PassOn)[-1].assignment).epoch

    world.join("newcomer")
    world.run(1)
    assert epoch_passed_by("p1") == world.epoch == 2
    peers["p1"].drop()
    world.run(2)
    assert epoch_passed_by("p2") == 2
    peers["p2"].linked = []
    peers["p2"].pulse()
    world.run(limits.EVICTION_SWEEPS + 2)
    assert "p0" not in world.states


def test_only_a_neighbour_can_vouch():
    world = World()
    peers = world.populate(30)
    peers.pop("p0").drop()
    far = next(name for name in peers if name not in world.topology.adjacent["p0"])
    peers[far].linked = ["p0"]
    world.run(limits.EVICTION_SWEEPS + 2)
    assert "p0" not in world.states


def test_a_paused_coordinator_evicts_nobody():
    world = World()
    peers = world.populate(2)
    peers["p0"].drop()
    world.now += 3600
    world.run(5)
    assert world.states == {"p0": "down", "p1": "up"}


def test_a_restart_moves_nobody():
    world = World()
    before = world.populate(10, ephemeral=True)
    world.now += 3600
    world.restart()
    world.run(limits.EPHEMERAL_EVICTION_SWEEPS + 2)
    after = world.populate(10, ephemeral=True)
    for name, peer in after.items():
        assert [message.type for message in peer.inbox[:3]] == ["greeting", "welcome", "assign"]
        assert peer.assignments() == before[name].assignments()


def test_a_new_address_reaches_the_neighbours_and_only_them():
    world = World()
    peers = world.populate(30)
    peers["p7"].drop()
    world.join("p7", host="moved.example", port=7001)
    world.run(limits.BATCH_URGENT_WAIT)
    told = {name for name, peer in peers.items() if peer.assignment.epoch == 2}
    assert told == world.topology.adjacent["p7"].keys()
    (contact,) = [each for each in peers[told.pop()].assignment.neighbours if each.name == "p7"]
    assert contact.address == ("moved.example", 7001)


def test_a_new_address_outlasts_a_crash_before_its_epoch():
    world = World()
    world.populate(2)
    world.join("p0", port=7001)
    world.restart()
    neighbour = world.join("p1")
    world.join("p0", port=7001)
    world.run(1)
    assert (neighbour.assignment.epoch, neighbour.assignment.neighbours[0].port) == (2, 7001)


def test_a_lookup_waits_only_for_a_peer_that_is_about_to_be_placed():
    world = World()
    asker = world.populate(1)["p0"]
    world.join("coming")
    going = world.join("going")
    for name in ("p0", "nobody", "coming", "coming", "going"):
        asker.send(control.Find(name=name))
    assert [found.name for found in asker.got(control.Found)] == ["p0", "nobody"]
    going.drop()
    world.run(1)
    answers = [(found.name, found.record) for found in asker.got(control.Found)]
    assert [bool(record) for _, record in answers] == [True, False, True, False]
    assert world.open(Record, dict(answers)["coming"]).segment == world.segments["coming"]

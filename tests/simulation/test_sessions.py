"""The lives of end-to-end sessions and of directory records, in virtual time."""

from math import inf

from cacd_node import limits
from cacd_node.errors import PeerLost, UnknownPeer
from cacd_node.overlay.router import Model
from cacd_node.results import Receipt
from cacd_node.wire.documents import Assignment
from tests.simulation.coordinator import TODAY
from tests.simulation.faults import between, cut
from tests.simulation.scenario import FORMING, converge
from tests.simulation.scripted import overlay, time_to_deliver


def far_apart(world):
    topology = world.coordinator.core.overlay.topology
    names = topology.layout.names
    route = max((Model(topology).route(a, b) for a in names for b in names), key=len)
    assert len(route) > 2
    return world.peers[route[0]], world.peers[route[-1]]


def sessions(peer):
    return peer.core.status()["tables"]["sessions"]


def test_keys_change_under_traffic_at_no_cost_and_are_forgotten_when_idle():
    world, (alice, bob) = overlay(2)
    for _ in range(int(3.5 * limits.REKEY_AFTER)):
        time_to_deliver(world, alice, bob)
        world.clock.run(1)
    assert (alice.core.counters["handshakes"], alice.core.counters["retransmissions"]) == (4, 0)
    world.clock.run(limits.REKEY_AFTER * limits.MOST_SESSION_WEAR)
    assert (sessions(alice), sessions(bob)) == (0, 0)


def test_past_the_limit_on_sessions_the_oldest_peer_pays_a_handshake(monkeypatch):
    monkeypatch.setattr(limits, "MAX_SESSIONS", 2)
    world, (hub, *others) = overlay(6)
    for peer in others * 2:
        assert time_to_deliver(world, peer, hub) + time_to_deliver(world, hub, peer) < 1
    world.clock.run(limits.HANDSHAKE_LIFETIME + limits.SESSION_SWEEP)
    assert sessions(hub) <= 2 + 2 * 2


def test_an_old_record_or_assignment_does_not_replace_a_newer_one():
    world, _ = overlay(16)
    src, dst = far_apart(world)
    old = world.coordinator.core.overlay
    world.coordinator.do(world.coordinator.replan)
    world.clock.run(20)
    time_to_deliver(world, src, dst)
    new, directory = world.coordinator.core.overlay, src.core._directory
    assert src.core._membership.open(Assignment, old.assignment(src.name)).layout < new.head.layout
    src.core._membership.install(old.assignment(src.name))
    directory.told(dst.name, old.record(dst.name))
    assert src.core.status()["layout"] == new.head.layout
    assert directory.locate(dst.name) == (new.head.layout, new.places[dst.name].segment)


def test_a_revocation_ends_sessions_within_five_seconds_at_peers_without_the_coordinator():
    world, _ = overlay(16)
    honest, revoked = far_apart(world)
    for pair in ((honest, revoked), (revoked, honest)):
        time_to_deliver(world, *pair)
    cut(world, between([honest.host, revoked.host], [world.coordinator.host]))
    revoked.core._revoked.install = lambda *_: None  # it does not go quietly
    coordinator = world.coordinator
    coordinator.do(coordinator.core.revoke, revoked.name, coordinator.now, TODAY)
    world.clock.run(5)
    assert not revoked.core.status()["ready"]
    assert honest.core._sessions._peers() == []
    letter = world.ledger.send(honest, revoked.name, "", 8, 10)
    world.clock.run(10)
    assert isinstance(letter.outcome, UnknownPeer)


def test_a_message_does_not_reach_both_holders_of_an_ephemeral_name():
    world, _ = overlay(5)
    old = world.add_peer("worker", ephemeral=True)
    converge(world, FORMING)
    sender = world.peers[next(iter(world.coordinator.core.overlay.topology.adjacent["worker"]))]
    time_to_deliver(world, sender, old)
    island = [sender.host, old.host]
    mend = cut(world, between(island, [host for host in world.hosts if host not in island]))
    world.clock.run(35)
    new = world.add_peer("worker", ephemeral=True)
    world.clock.run(5)
    assert new.ready
    cut(world, [(old.host, sender.host)])
    letter = world.ledger.send(sender, "worker", "", 8, inf)
    world.clock.run(0.5)
    assert letter.arrived
    old.kill()
    mend()
    world.clock.run(20)
    assert isinstance(letter.outcome, PeerLost)
    time_to_deliver(world, sender, new)


def test_a_neighbour_that_returns_with_a_new_key_gets_the_next_message():
    world, (sender,) = overlay(1)
    for _ in range(2):
        worker = world.add_peer("worker", ephemeral=True)
        converge(world, FORMING)
        letter = world.ledger.send(sender, "worker", "", 8, 5)
        world.clock.run(1)
        assert isinstance(letter.outcome, Receipt)
        worker.do(worker.leave)
        world.clock.run(1)

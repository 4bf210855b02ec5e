"""The lives of end-to-end sessions and of directory records, in virtual time."""

from math import inf

import pytest

from cacd_node import limits
from cacd_node.errors import PeerLost, UnknownPeer
from cacd_node.overlay.router import Model
from cacd_node.results import Receipt
from cacd_node.wire import packet as wire
from cacd_node.wire.documents import Assignment
from cacd_node.wire.framing import pack
from cacd_node.wire.packet import INITIATE, Handshake, Packet
from tests.simulation.coordinator import TODAY
from tests.simulation.faults import between, cut
from tests.simulation.scenario import FORMING, converge
from tests.simulation.scripted import add, fleet, overlay, run_until, time_to_deliver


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
    world.clock.run(limits.REKEY_AFTER * limits.REKEY_HARD_LIMIT)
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
    old_assignment = src.core._views.current.signed
    old_record = dst.core._views.current.assignment.record
    world.coordinator.do(world.coordinator.replan)
    world.clock.run(20)
    time_to_deliver(world, src, dst)
    new, directory = world.coordinator.core.overlay, src.core._directory
    assert src.core._membership.open(Assignment, old_assignment).layout < new.head.layout
    src.core._membership.install(old_assignment)
    directory.told(dst.name, old_record)
    assert src.core.status()["layout"] == new.head.layout
    assert directory.locate(dst.name) == (new.head.layout, new.places[dst.name].segment, 0)


def test_a_revocation_ends_sessions_within_five_seconds_at_peers_without_the_coordinator():
    world, _ = overlay(16)
    honest, revoked = far_apart(world)
    for pair in ((honest, revoked), (revoked, honest)):
        time_to_deliver(world, *pair)
    cut(world, between([honest.host, revoked.host], [world.coordinator.host]))
    world.clock.run(15)
    revoked.core._revoked.install = lambda *_: None  # it does not go quietly
    coordinator = world.coordinator
    coordinator.do(coordinator.core.revoke, revoked.name, coordinator.now, TODAY)
    world.clock.run(5)
    assert not revoked.core.status()["ready"]
    assert not honest.core._sessions._sessions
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


def test_a_handshake_for_a_former_key_is_answered_with_the_record_even_at_the_same_address():
    world, peers = overlay(20)
    old = world.add_peer("worker", ephemeral=True)
    converge(world, FORMING)
    segment = world.coordinator.core.overlay.places["worker"].segment
    sender = next(peer for peer in peers if "worker" not in peer.core._views.current.placed)
    sender.do(sender.core._directory.refresh, "worker")
    world.clock.run(2)
    old.do(old.leave)
    world.clock.run(2)
    new = world.add_peer("worker", ephemeral=True)
    converge(world, FORMING)
    assert world.coordinator.core.overlay.places["worker"].segment == segment
    assert sender.core._directory.session_key("worker") == old.folder.identity.session_key
    lookups = sender.core.counters["lookups"]
    time_to_deliver(world, sender, new)
    assert sender.core.counters["lookups"] == lookups


def test_handshakes_that_never_open_cause_few_lookups_although_the_cache_is_full(monkeypatch):
    monkeypatch.setattr(limits, "RECORD_CACHE", 1)
    world, (victim, *others) = overlay(20)
    strangers = [it.name for it in others if it.name not in victim.core._views.current.placed][:3]
    own = victim.core._views.current.own
    for name in strangers:
        packet = Packet(INITIATE, [name], 64, own.layout, victim.name, *own.segment, [], b"")
        victim.do(victim.core._sessions._responder._respond, packet, Handshake(bytes(48)))
    world.clock.run(1)
    assert len(strangers) == 3 <= victim.core.counters["lookups"] <= 3 * limits.HANDSHAKE_LOOKUPS


def test_records_in_use_do_not_evict_each_other_and_the_cache_shrinks_afterwards(monkeypatch):
    monkeypatch.setattr(limits, "RECORD_CACHE", 1)
    world, relays = fleet(0, 0, 0)
    sender, *leaves = add(world, 0, 0, 0, 0, relay=False)
    converge(world, 3 * FORMING)
    letters = [world.ledger.send(sender, leaf.name, "", 8, 5) for leaf in leaves]
    run_until(world, lambda: all(letter.outcome for letter in letters), 6)
    assert {type(letter.outcome) for letter in letters} == {Receipt}
    assert sender.core.counters["lookups"] <= len(leaves) + len(relays)
    run_until(world, lambda: not sender.core._destinations, 2 * limits.SENDER_IDLE)
    time_to_deliver(world, add(world, 0)[0], sender)
    assert len(sender.core._directory._cache) == 1


def test_a_sender_that_gets_its_name_back_does_not_repeat_what_has_arrived():
    world, (receiver, _) = overlay(2)
    world.forgetful = True  # the new holder's channel pushes the old one's out
    old = world.add_peer("worker", ephemeral=True)
    converge(world, FORMING)
    time_to_deliver(world, old, receiver)
    paths = between([old.host], [host for host in world.hosts if host != old.host])
    receiver.on_arrival = lambda: world.network.cut(paths)
    letter = world.ledger.send(old, receiver.name, "", 8, inf)
    world.clock.run(30)
    receiver.on_arrival = None
    new = world.add_peer("worker", ephemeral=True)
    time_to_deliver(world, new, receiver)
    new.do(new.leave)
    world.clock.run(2)
    world.network.mend(paths)
    world.clock.run(30)
    assert letter.arrived
    assert isinstance(letter.outcome, PeerLost)


def test_a_record_that_nobody_asked_for_is_not_believed():
    world, _ = overlay(16)
    src, dst = far_apart(world)
    record = dst.core._views.current.assignment.record
    for replica in (-1, 0):
        src.core._directory._answered(None, wire.Answer(dst.name, replica, bytes(8), record))
    assert src.core._directory.session_key(dst.name) is None


def test_a_former_key_stays_disowned_when_the_new_holder_is_no_neighbour_any_more():
    world, peers = overlay(20)
    old = world.add_peer("worker", ephemeral=True)
    converge(world, FORMING)
    for peer in peers:
        time_to_deliver(world, peer, old)
    old.do(old.leave)
    world.clock.run(2)
    for name in (None, "worker"):
        world.add_peer(name, ephemeral=True)
        world.clock.run(3)
    key = old.folder.identity.session_key
    informed = [peer for peer in peers if peer.core._directory.disowns("worker", key)]
    world.coordinator.do(world.coordinator.replan)
    world.clock.run(15)
    assert informed
    assert key not in [peer.core._directory.session_key("worker") for peer in informed]


def test_a_neighbour_cannot_roll_a_restarted_peer_back():
    world, (peer, *_) = overlay(3)
    old = peer.core._views.current.signed
    world.coordinator.do(world.coordinator.replan)
    world.clock.run(10)
    world.coordinator.pause()
    peer.kill()
    world.restart(peer)
    core = world.peers[peer.name].core
    world.peers[peer.name].do(core._membership.passed_on, old)
    assert core.status()["layout"] == world.coordinator.core.overlay.head.layout > 1


def test_a_packet_that_outgrows_the_limit_on_its_way_closes_no_link():
    world, peers = overlay(16)
    src, dst = far_apart(world)
    relay = Model(world.coordinator.core.overlay.topology).route(src.name, dst.name)[1]
    locator = dst.core._views.current.own
    (kind, *address), _ = src.core._forwarder.header(wire.DATA, dst.name, locator)
    packet = wire.Packet(kind, [src.name], *address, [], bytes(70_000))
    padding = bytes(limits.MAX_PACKET - len(pack(packet)))
    src.do(src.core._links.send, relay, pack(packet._replace(body=packet.body + padding)))
    world.clock.run(1)
    assert world.peers[relay].core.counters["dropped_malformed"] == 1
    assert not any(peer.core.counters["links_lost"] for peer in peers)


@pytest.mark.parametrize(
    ("kind", "long_name", "body"),
    [(wire.BULK, True, b"body"), (wire.INITIATE, False, pack([bytes(48), bytes(70_000)]))],
    ids=["a name too long for a split header", "a handshake with a long key"],
)
def test_an_overlong_item_is_neither_fatal_nor_kept(kind, long_name, body):
    world, _ = overlay(16)
    src, dst = far_apart(world)
    name = "n" * 70_000 if long_name else dst.name
    src.do(
        src.core._forwarder.launch,
        src.core._forwarder.header(kind, name, dst.core._views.current.own),
        body,
    )
    world.clock.run(0.3)
    assert dst.core.counters["dropped_old_address" if long_name else "dropped_malformed"] == 1


def test_the_last_sequence_number_is_refused():
    world, (alice, bob) = overlay(2)
    time_to_deliver(world, alice, bob)
    (channel,), last = alice.core._sender._channels.values(), 2**64 - 1
    alice.do(
        channel._destination.send,
        channel._reach(),
        wire.DATA,
        wire.Data(channel._number, "", last, last, 0, 0, 0, [b""]),
    )
    world.clock.run(1)
    assert bob.core.counters["dropped_malformed"] == 1

"""Single faults and races on the production cores. Times are virtual, so they can be asserted."""

from itertools import permutations
from math import inf

import pytest

from cacd_bootstrap.core.coordinator import Config
from cacd_node import limits
from cacd_node.results import Receipt
from cacd_node.wire.packet import DATA, INITIATE, decode, is_packet
from tests.simulation.faults import between, cut
from tests.simulation.scenario import FORMING, HEALING, converge
from tests.simulation.scripted import overlay, time_to_deliver, total
from tests.simulation.world import World


def link(peer, other):
    return next(each for each in peer.core.status()["links"] if each["peer"] == other.name)


def ends_to(peer, other):
    return [end for end in peer.ends.values() if end.other.host == other.host]


def must_look_up(peer, other):
    current = peer.core._views.current
    return other.name not in {*current.placed, *current.assignment.serves}


@pytest.mark.parametrize("seed", range(5))
def test_a_frozen_neighbour_is_noticed_within_three_seconds(seed):
    world, (alice, bob) = overlay(2, seed)
    world.clock.run(world.rng.random())
    bob.pause()
    world.clock.run(3)
    assert link(alice, bob)["trouble"] == "it has gone silent"


def test_a_reset_is_noticed_at_once():
    world, (alice, bob) = overlay(2)
    bob.kill()
    world.clock.run(0.1)
    assert not link(alice, bob)["up"]


def test_a_neighbour_that_was_only_slow_costs_no_handshake():
    world, peers = overlay(4)
    dials = total(peers, "dials")
    peers[0].pause()
    world.clock.run(3.5)
    peers[0].resume()
    converge(world, 1)
    assert total(peers, "false_alarms")
    assert total(peers, "dials") == dials


def test_peers_that_start_on_a_loaded_host_dial_each_link_once():
    world = World(0, Config(flat=True, replan_interval=inf))
    peers = [world.add_peer(ephemeral=False) for _ in range(12)]

    def take_turns(peer):
        peer.resume()
        peer.pause()
        world.clock.after(world.rng.uniform(1, 1.5), take_turns, peer)

    for peer in peers:
        take_turns(peer)
    world.clock.run(40)
    links = [each for peer in peers for each in peer.core.status()["links"]]
    assert all(each["up"] for each in links)
    assert total(peers, "dials") == len(links) / 2


def test_peers_that_all_run_late_blame_nobody():
    world, peers = overlay(8)

    def take_turns(peer, longest):
        peer.resume()
        peer.pause()
        starved = min(longest, 3.5)
        world.clock.after(world.rng.uniform(0.2, starved), take_turns, peer, longest + 0.5)

    for peer in peers:
        take_turns(peer, 0.7)
    world.clock.run(120)
    assert total(peers, "links_lost") == 0
    assert not world.disturbed


def test_a_new_connection_replaces_a_stalled_one_whose_end_takes_nothing_down():
    world, (alice, bob) = overlay(2)
    (stalled,) = ends_to(alice, bob)
    mend = cut(world, [stalled, stalled.other])
    assert time_to_deliver(world, alice, bob) < 7
    (replacement,) = ends_to(alice, bob)
    mend()
    world.clock.run(20)
    assert ends_to(alice, bob) == [replacement] != [stalled]
    assert total([alice, bob], "links_lost") == 2


@pytest.mark.parametrize("seed", range(5))
def test_two_peers_that_dial_at_once_keep_one_link(seed):
    world, (alice, bob) = overlay(2, seed)
    mend = cut(world, between([alice.host], [bob.host]))
    world.network.reset(*ends_to(alice, bob))
    world.clock.run(3)
    assert ends_to(alice, bob)
    assert ends_to(bob, alice)
    mend()
    world.clock.run(1)
    (near,), (far,) = ends_to(alice, bob), ends_to(bob, alice)
    assert near.other is far
    assert link(alice, bob)["up"]


def test_a_flapping_link_is_redialled_at_a_bounded_rate():
    world, peers = overlay(2)
    dials = total(peers, "dials")
    for _ in range(600):
        if link(*peers)["up"]:
            world.network.reset(ends_to(*peers)[0])
        world.clock.run(0.1)
    assert 10 < total(peers, "dials") - dials < 60


def test_a_restart_of_the_coordinator_moves_nobody_and_touches_no_link():
    world, peers = overlay(12)
    before = world.coordinator.core.overlay.copy()
    world.coordinator.kill()
    world.clock.run(60)
    assert max(time_to_deliver(world, peers[0], dst) for dst in peers) < 1
    world.start_coordinator()
    converge(world, 5)
    world.clock.run(40)
    assert world.coordinator.core.overlay.head == before.head
    assert total(peers, "links_lost") == 0


@pytest.mark.parametrize("silently", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_a_peer_that_is_killed_and_returns_is_reachable_within_five_seconds(seed, silently):
    world, (victim, *others) = overlay(10, seed)
    victim.kill(silently=silently)
    world.restart(victim)
    assert sum(time_to_deliver(world, src, victim) for src in others[:2]) < 5
    converge(world, 10)


def test_a_stateless_container_recreated_200_times_leaves_no_members_behind():
    world, peers = overlay(3)
    for _ in range(200):
        container = world.add_peer(ephemeral=False)
        world.clock.run(0.3)
        container.kill()
    converge(world, HEALING)
    assert [each.name for each in world.coordinator.core.peers()] == [peer.name for peer in peers]


def test_a_dead_control_connection_shows_within_15_seconds_and_the_peer_catches_up():
    world, (peer, *_) = overlay(6)
    mend = cut(world, between([peer.host], [world.coordinator.host]))
    world.clock.run(15)
    assert "silent" in peer.core.status()["coordinator"]
    world.coordinator.do(world.coordinator.replan)
    world.clock.run(60)
    assert peer.core.status()["layout"] == world.coordinator.core.overlay.head.layout > 1
    assert not world.disturbed
    mend()
    converge(world, 15)


@pytest.mark.parametrize("hidden", ["aaa", "zzz"], ids=["dials first", "dials second"])
def test_only_a_peer_that_cannot_be_dialled_says_so(hidden):
    world, peers = overlay(4)
    behind_nat = world.add_peer(hidden)
    world.network.undialable.add(behind_nat.host)
    converge(world, FORMING)
    world.clock.run(10)
    assert [peer.core.status()["dialable"] for peer in peers] == [True] * 4
    (warning,) = behind_nat.core.status()["warnings"]
    assert "--advertise" in warning
    world.network.undialable.clear()
    world.clock.run(2 * limits.DIAL_BACK_INTERVAL)
    assert behind_nat.core.status()["warnings"] == []


def test_a_dead_destination_costs_less_and_less():
    world, (dead, sender, *_) = overlay(8)
    time_to_deliver(world, sender, dead)
    for process in (dead, world.coordinator):
        process.kill()
    frames = []
    world.record = frames.append
    letter = world.ledger.send(sender, dead.name, "", 8, 60)
    world.clock.run(61)
    assert "no route" in str(letter.outcome)
    assert sender.core.counters["retransmissions"] < 30
    sent = [each for each in map(decode, filter(is_packet, frames)) if each.kind == DATA]
    assert 1 < sum(each.path == [sender.name] and each.ttl >= limits.MIN_TTL for each in sent) < 15


@pytest.mark.parametrize("seed", range(4))
def test_neighbours_with_no_link_use_a_relay_that_returns_without_waiting_for_a_search(seed):
    world, (relay,) = overlay(1, seed)
    alice, bob = world.add_peer("alice"), world.add_peer("bob")
    world.network.undialable |= {alice.host, bob.host}
    world.clock.run(FORMING)
    time_to_deliver(world, alice, bob)
    world.network.reset(*ends_to(bob, relay))
    mend = cut(world, between([bob.host], [relay.host]))
    world.clock.run(0.2)
    letter = world.ledger.send(alice, bob.name, "", 8, 60)
    world.clock.run(0.5)
    mend()
    world.clock.run(limits.FIRST_SEARCH_PAUSE - 1.5)
    assert link(bob, relay)["up"]
    assert not link(alice, bob)["up"]
    assert isinstance(letter.outcome, Receipt)


def test_a_peer_is_reached_by_the_only_route_although_that_is_longer_than_the_usual_ttl():
    world, _ = overlay(limits.MIN_TTL + 3)
    topology = world.coordinator.core.overlay.topology
    ring = topology.layout.names
    world.coordinator.kill()
    for a, b in topology.links():
        if abs(ring.index(a) - ring.index(b)) != 1:
            cut(world, between([world.peers[a].host], [world.peers[b].host]))
    world.clock.run(3)
    first, last = world.peers[ring[0]], world.peers[ring[-1]]
    assert time_to_deliver(world, first, last) < limits.FIRST_SEARCH_PAUSE + 2
    assert time_to_deliver(world, first, last) < 1


@pytest.mark.parametrize("seed", range(3))
def test_a_lookup_that_was_lost_does_not_wait_for_a_frozen_coordinator(seed):
    world, peers = overlay(50, seed)
    alice, bob = next(pair for pair in permutations(peers, 2) if must_look_up(*pair))
    world.coordinator.pause()
    lossy_until = world.clock.now + 3 * limits.LOOKUP_STEP_TIMEOUT
    world.network.overflows = lambda host: world.clock.now < lossy_until
    assert time_to_deliver(world, alice, bob) < limits.FIND_TIMEOUT
    assert alice.core.counters["lookups_at_coordinator"] == 1


def test_a_timeout_does_not_blame_a_directory_that_has_answered():
    world, peers = overlay(50)
    alice, bob = next(pair for pair in permutations(peers, 2) if must_look_up(*pair))
    bob.pause()
    letter = world.ledger.send(alice, bob.name, "", 8, 2)
    world.clock.run(2.1)
    assert alice.core.counters["lookups"]
    assert f"{bob.name}: no answer;" in str(letter.outcome)


def test_one_answer_after_a_long_stall_does_not_put_the_next_retransmission_off():
    world, (alice, bob) = overlay(2)
    time_to_deliver(world, alice, bob)
    bob.pause()
    world.ledger.send(alice, bob.name, "", 8, 60)
    world.clock.run(14)
    bob.resume()
    converge(world, 10)
    world.network.overflows = lambda host: world.clock.now < lossy_until
    lossy_until = world.clock.now + 0.1
    assert time_to_deliver(world, alice, bob) < limits.LONGEST_BACKOFF + 0.5


def test_many_channels_to_a_dead_peer_share_one_series_of_handshakes():
    def handshakes(topics):
        world, (alice, bob) = overlay(2)
        world.coordinator.kill()
        bob.pause()
        frames = []
        world.record = frames.append
        for topic in range(topics):
            world.ledger.send(alice, bob.name, str(topic), 8, 60)
            world.clock.run(0.05 / topics)
        world.clock.run(2)
        assert alice.core.status()["tables"]["destinations"] == 1
        return sum(each.kind == INITIATE for each in map(decode, filter(is_packet, frames)))

    assert 1 < handshakes(1) == handshakes(100)


def test_asking_for_a_staged_layout_does_not_switch_to_it():
    world, (peer, *_) = overlay(6)
    world.coordinator.do(world.coordinator.replan)
    views = peer.core._views
    while not views.staged:
        world.clock.run(0.0001)
    before, staged = views.current, views.staged
    assert views.in_layout(staged.own.layout) is None
    assert views.current is before
    views.switch_to_layout(staged.own.layout)
    assert views.current is staged

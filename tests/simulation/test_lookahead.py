"""What neighbours tell each other, and how rarely a loaded host may say that it is there."""

import pytest

from cacd_node import limits
from cacd_node.wire.control import Neighbours
from tests.simulation.scenario import FORMING, converge
from tests.simulation.scripted import overlay, restart, run_until, total


def beyond(peer, neighbour):
    return peer.core._views.current.router.view.neighbours[neighbour.name].beyond


def test_a_neighbourhood_comes_from_its_peer_unless_that_is_old():
    world, (alice, bob, carol, _) = overlay(4)
    carol = restart(world, carol, old=True)
    told = {each.name: each.beyond for each in alice.core._views.current.assignment.neighbours}
    assert (bool(told[bob.name]), bool(told[carol.name])) == (False, True)
    assert all(beyond(*pair) for pair in [(alice, bob), (alice, carol), (carol, alice)])


@pytest.mark.parametrize("forgery", ["another peer's", "altered"])
def test_a_false_neighbourhood_ends_the_link_and_changes_no_route(forgery):
    world, (alice, bob, carol) = overlay(3)
    before, own = beyond(alice, bob), bob.core._views.current.assignment.neighbourhood
    false = carol.core._views.current.assignment.neighbourhood
    message = Neighbours(
        neighbourhood=bytes([own[0] ^ 1]) + own[1:] if forgery == "altered" else false
    )
    bob.do(bob.core._links.send, alice.name, message.encode())
    run_until(world, lambda: alice.core.counters["protocol_errors"], 1)
    assert beyond(alice, bob) == before


def test_a_loaded_host_sends_fewer_heartbeats_and_is_not_taken_for_dead():
    world, (alice, bob) = overlay(2)
    link = alice.core._links.live[bob.name]
    bob.pause()
    world.clock.run(1)
    bob.resume()
    world.clock.run(5)
    for _ in range(100):
        assert link.head_start == limits.RESTING_TICKS
        world.clock.run(0.2)
    world.clock.run(limits.LOADED_FOR)
    assert (link.head_start, total([alice, bob], "links_lost")) == (0, 0)
    converge(world, FORMING)

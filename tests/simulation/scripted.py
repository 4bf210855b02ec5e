"""For stories that are scripted, not drawn from a seed."""

from math import inf

from cacd_bootstrap.core.coordinator import Policy
from cacd_node import limits
from cacd_node.results import Receipt
from tests.simulation.scenario import FORMING, converge
from tests.simulation.world import World


def overlay(size, seed=0):
    """One ring, however slow its network is."""
    world = World(seed, Policy(flat=True, replan_interval=inf))
    peers = [world.add_peer(ephemeral=False) for _ in range(size)]
    converge(world, FORMING)
    world.clock.run(limits.STABLE_AFTER)
    return world, peers


def time_to_deliver(world, src, dst):
    began, letter = world.clock.now, world.ledger.send(src, dst.name, "", 8, 60)
    while letter.outcome is None:
        world.clock.run(0.01)
    assert isinstance(letter.outcome, Receipt), letter.outcome
    return world.clock.now - began

"""Keys, documents and a store from one simulated overlay, so that each input starts from them."""

from functools import cache
from types import SimpleNamespace

from cacd_node.wire.documents import Assignment
from tests.simulation.scripted import overlay


@cache
def cast():
    world, peers = overlay(12)
    for peer in peers[1:]:
        world.ledger.send(peers[0], peer.name, "", 8, 60)
    world.clock.run(5)
    core = world.coordinator.core
    core.matrix.save()
    folders = {peer.name: peer.folder for peer in peers}
    assignments = {
        name: core.authority.anchor.open(Assignment, folder.assignment)
        for name, folder in folders.items()
    }
    name = min(assignments, key=lambda name: len(assignments[name].neighbours))
    near = [each.name for each in assignments[name].neighbours]
    return SimpleNamespace(
        authority=core.authority,
        coordinator_certificate=world.coordinator.certificate,
        token=world.token,
        store=world.store | core.take_effects().changes,
        assignments=assignments,
        subject=folders[name],
        neighbour=folders[near[0]],
        distant=folders[min(folders.keys() - {name, *near})],
    )

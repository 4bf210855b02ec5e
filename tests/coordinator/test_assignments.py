from itertools import permutations
from random import Random
from statistics import mean

import pytest

from cacd_node.overlay.directory import record_points
from cacd_node.wire import control
from cacd_node.wire.documents import Record
from tests.coordinator.harness import LONGEST_STAGING, World
from tests.demands import demand_from


def content(assignment):
    return assignment.model_dump(exclude={"epoch"})


@pytest.mark.parametrize("seed", range(3))
def test_under_churn_each_peer_holds_its_neighbourhood_and_is_told_only_news(seed):
    rng = Random(seed)
    world = World()
    peers = world.populate(25, ephemeral=True)
    records = {}
    for step in range(20):
        for name in {f"p{rng.randrange(40)}" for _ in range(rng.randint(1, 3))}:
            if name in peers:
                peers.pop(name).send(control.Leave())
            else:
                peers[name] = world.join(name, seed=f"{name} {step}", ephemeral=True)
        world.run(1)
        check_assignments(world, peers, records)
    for peer in peers.values():
        contents = [content(each) for each in peer.assignments()]
        assert all(map(dict.__ne__, contents, contents[1:]))


def check_assignments(world, peers, records):
    assert world.segments.keys() == peers.keys()
    held = {name: peer.assignment for name, peer in peers.items()}
    for name, assignment in held.items():
        assert assignment.view() == world.topology.view(name)
        assert {each.name: each.kinds for each in assignment.neighbours} == (
            world.topology.adjacent[name]
        )
        assert all(each.key == held[each.name].key for each in assignment.neighbours)
        assert assignment.serves == {
            other: held[other].record
            for other in peers
            if any(map(assignment.segment.covers, record_points(other)))
        }
        record = world.open(Record, assignment.record)
        assert (record.key, record.segment) == (assignment.key, assignment.segment)
        previous = records.get(name, record)
        moved = (previous.key, previous.segment) != (record.key, record.segment)
        assert record.epoch > previous.epoch if moved else record.epoch >= previous.epoch
        records[name] = record


def test_every_record_of_a_new_layout_names_it():
    world = World()
    peers = world.populate(5)
    world.stage()
    world.run(LONGEST_STAGING)
    for peer in peers.values():
        (staged,) = peer.assignments(staged=True)
        assert staged.view() == world.topology.view(staged.name)
        for signed in [staged.record, *staged.serves.values()]:
            record = world.open(Record, signed)
            assert record.epoch == record.layout == world.epoch > 1


@pytest.mark.long
def test_joins_and_leaves_among_300_planned_peers_change_few_links():
    world = World()
    peers = world.populate(300)
    world.core.replan(world.now)
    world.run(0)
    pairs = Random(0).sample(list(permutations(range(300), 2)), 3000)
    world.decide(demand_from({(f"p{i}", f"p{j}"): 1 / (1 + i + j) for i, j in pairs}))
    world.confirm_staging()
    assert len(world.topology.direct) > 400
    changes = []
    for step, name in enumerate(Random(0).sample(sorted(peers), 20)):
        links = set(world.topology.links())
        peers[name].send(control.Leave()) if step % 2 else world.join(f"late{step}")
        world.run(0.2)
        changes.append(len(links ^ set(world.topology.links())))
    assert min(changes) > 0
    assert mean(changes) <= 30


def test_one_join_among_300_peers_informs_a_minority_and_signs_two_records():
    world = World()
    peers = world.populate(300)
    links = set(world.topology.links())
    world.sent.clear()
    world.join("newcomer")
    world.run(1)
    assert len(links ^ set(world.topology.links())) <= 30
    assert len([each for each in world.sent if isinstance(each, control.Assign)]) < len(peers) / 3
    assert [world.record(name).epoch for name in world.segments].count(world.epoch) == 2

"""Peers and coordinators that are killed or frozen, and what the others see of it."""

import asyncio
from collections import Counter
from itertools import combinations, permutations

import pytest

from cacd_node import DeliveryError, DeliveryTimeout
from cacd_node.overlay.directory import record_points
from cacd_node.overlay.router import Model
from tests.peer.chatter import chatter
from tests.peer.cluster import names, until


def dispensable_relays(topology, count):
    """The busiest relays without which the rest stay connected, and keep a replica each."""
    everyone, model = topology.layout.names, Model(topology)
    load = Counter(dict.fromkeys(everyone, 0))
    load.update(hop for pair in permutations(everyone, 2) for hop in model.route(*pair)[1:-1])
    for victims in combinations([name for name, _ in load.most_common()], count):
        rest = set(everyone) - set(victims)
        damaged = Model(topology, live={name: rest & {*topology.adjacent[name]} for name in rest})
        kept = [topology.layout.segments[name] for name in rest]
        if all(damaged.route(min(rest), name) for name in rest) and all(
            any(segment.covers(point) for segment in kept for point in record_points(name))
            for name in rest
        ):
            return victims
    raise AssertionError(f"no {count} peers can be spared")


def pairs_that_need(relays, topology, peers):
    model = Model(topology)
    pairs = [
        (src, dst)
        for src, dst in permutations(peers, 2)
        if {*model.route(src.id, dst.id)} & {*relays}
    ]
    assert pairs
    return pairs


async def test_survivors_carry_on_when_relays_and_the_coordinator_are_killed(cluster):
    processes, peers = await cluster.daemons(*names(12))
    topology = await cluster.topology()
    victims = dispensable_relays(topology, 3)
    survivors = [peer for name, peer in peers.items() if name not in victims]
    pairs = pairs_that_need(victims, topology, survivors)[::2]
    async with chatter(survivors, pairs=pairs) as traffic:
        for name in victims:
            processes[name].freeze()  # so that each dies with packets in its hands
        posted = dict(traffic.sent)
        await until(lambda: traffic.sent != posted)
        cluster.kill_coordinator()
        await asyncio.gather(*(processes[name].kill() for name in victims))

        sends = [src.send(name, b"", timeout=1) for src in survivors[:3] for name in victims]
        for outcome in await asyncio.gather(*sends, return_exceptions=True):
            assert isinstance(outcome, DeliveryError)

        strangers = [
            (src, dst)
            for src, dst in permutations(survivors, 2)
            if (src, dst) not in traffic.sent and dst.id not in topology.adjacent[src.id]
        ]
        assert strangers
        await asyncio.gather(*(src.send(dst.id, dst.id) for src, dst in strangers))
        for _, dst in strangers:
            assert (await dst.recv()).payload == dst.id


async def test_traffic_goes_round_a_frozen_relay_and_its_stale_packets_repeat_nothing(cluster):
    processes, peers = await cluster.daemons(*names(10))
    topology = await cluster.topology()
    (name,) = dispensable_relays(topology, 1)
    relay, others = processes[name], [peer for peer in peers.values() if peer.id != name]
    async with chatter(others, pairs=pairs_that_need([name], topology, others)) as traffic:
        assert (await relay.status())["counters"]["packets_relayed"]
        relay.freeze()
        await traffic.flows()
        relay.thaw()
        await cluster.settled(*peers.values())


async def test_a_restart_of_the_coordinator_moves_nobody_and_costs_no_link(cluster):
    processes, peers = await cluster.daemons(*names(4))
    before = await cluster.admin("topology")
    logs = {name: process.log for name, process in processes.items()}
    async with chatter(list(peers.values())):
        cluster.kill_coordinator()
        for process in processes.values():
            await process.shows(lambda status: status["coordinator"] != "connected")
        await asyncio.to_thread(cluster.restart_coordinator, "--open", "--replan-interval", "inf")
        for process in processes.values():
            await process.shows(lambda status: status["coordinator"] == "connected")
    await cluster.settled(*peers.values())
    after = await cluster.admin("topology")
    assert (after["layout"], after["peers"]) == (before["layout"], before["peers"])
    for name, process in processes.items():
        assert "is down: closed" not in process.log.removeprefix(logs[name])


@pytest.mark.parametrize(
    ("routing", "others", "reason"),
    [
        ("greedy", 6, "no route"),  # the search visits everybody, and returns
        ("greedy", 24, "TTL expired"),  # too many to visit
        ("paper", 1, "no route"),  # a random walk ends only where no link is up
        ("paper", 6, "TTL expired"),
    ],
)
async def test_the_sender_is_told_why_a_dead_peer_is_not_reached(
    bare_cluster, routing, others, reason
):
    bare_cluster.start_coordinator("--open", "--routing", routing)
    dead = await bare_cluster.process("dead").ready()
    sender, *_ = await bare_cluster.nodes(*names(others))
    await sender.send("dead", "still alive")
    bare_cluster.kill_coordinator()  # or it would evict the peer, which is another reason
    await dead.kill()

    async def is_told():
        with pytest.raises(DeliveryTimeout) as failure:
            await sender.send("dead", b"", timeout=0.5)
        return f"timed out sending to dead: {reason};" in str(failure.value)

    await until(is_told)

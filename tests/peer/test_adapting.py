"""Real peers while the coordinator moves links, re-plans, and takes joins and leaves."""

import asyncio
import signal

from cacd_bootstrap.demand_files import read_demand
from tests.peer.chatter import chatter
from tests.peer.cluster import names, until
from tests.planning.shares import shares
from tests.tools.running import assert_one_line, cacd, json_of, output_of


async def test_a_busy_pair_ends_up_one_hop_apart(bare_cluster):
    bare_cluster.start_coordinator("--open", "--replan-interval", "0.5")
    nodes = {node.id: node for node in await bare_cluster.nodes(*names(24))}
    src, *relays, dst = await bare_cluster.longest_route()
    assert relays

    async def takes_one_hop():
        return (await nodes[src].send(dst, b"")).hops == 1

    await until(takes_one_hop)
    assert "predicted gain" in bare_cluster.coordinator.log


async def test_only_the_applications_messages_are_demand_and_the_export_is_readable(cluster):
    alice, bob, carol = await cluster.nodes("alice", "bob", "carol")
    await carol.trace("alice")
    await carol.send("carol", b"to itself")
    for _ in range(30):
        await alice.send("bob", b"")
    await bob.send("carol", bytes(600_000))  # ten packets

    async def reported():
        pairs = (await cluster.admin("demand"))["pairs"]
        return sum(pair["weight"] for pair in pairs) >= 40

    await until(reported)
    cluster.coordinator.process.terminate()
    assert cluster.coordinator.process.wait() == 0
    cluster.restart_coordinator("--open")
    for flags in ((), ("--json",)):
        export = output_of("demand", "--state-dir", cluster.folder / "coordinator", *flags)
        (cluster.folder / "export").write_bytes(export)
        demand = read_demand(cluster.folder / "export", None).demand
        assert shares(demand) == {("alice", "bob"): 0.75, ("bob", "carol"): 0.25}


async def test_full_replans_under_traffic_lose_repeat_and_reorder_nothing(cluster):
    nodes = await cluster.nodes(*names(20))
    layouts = set()
    async with chatter(nodes):
        for _ in range(4):
            folder = cluster.folder / "coordinator"
            report = await asyncio.to_thread(json_of, "replan", "--state-dir", folder)
            assert (await cluster.admin("topology"))["layout"] >= report["epoch"]
            layouts.add(report["epoch"])
    assert len(layouts) == 4


def test_a_replan_of_nobody_says_so(cluster):
    assert_one_line(cacd("replan", "--state-dir", cluster.folder / "coordinator"), 1, "no peer")


async def test_joins_and_leaves_under_traffic_lose_nothing_between_those_who_stay(cluster):
    nodes = await cluster.nodes(*names(24))
    staying, passing = nodes[:16], nodes[16:]
    async with chatter(staying):
        for index, leaver in enumerate(passing):
            await asyncio.gather(cluster.stop(leaver), cluster.node(f"late{index}"))


async def test_a_frozen_peer_holds_up_no_switch_and_catches_up(cluster):
    frozen = await cluster.process("frozen").ready()
    nodes = await cluster.nodes(*names(12))
    frozen.process.send_signal(signal.SIGSTOP)
    async with chatter(nodes):
        layout = (await cluster.admin("replan", "POST"))["epoch"]
    frozen.process.send_signal(signal.SIGCONT)
    await cluster.settled(frozen, *nodes)
    assert (await frozen.status())["layout"] >= layout
    await asyncio.gather(*(node.send("frozen", b"") for node in nodes))


async def test_a_sender_finds_the_new_address_without_the_coordinator(cluster):
    nodes = await cluster.nodes(*names(20))
    await asyncio.gather(*(nodes[0].trace(node.id) for node in nodes))
    await cluster.admin("replan", "POST")
    await cluster.settled(*nodes)
    cluster.kill_coordinator()
    await asyncio.gather(*(nodes[0].send(node.id, b"") for node in nodes))
    for node in nodes:
        assert (await node.recv()).src == nodes[0].id

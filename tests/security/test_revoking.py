"""cacd revoke, on real peers."""

import asyncio
import shutil
import socket

import pytest

from cacd_node import CacdError, DeliveryError, JoinRefused, NodeClosed, UnknownPeer
from cacd_node.runtime.storage import REVOCATIONS_FILE
from tests.peer.cluster import names, until
from tests.security.rig import cacd, revoke


@pytest.fixture
def cluster(bare_cluster):
    bare_cluster.start_coordinator("--open", "--replan-interval", "inf")
    return bare_cluster


async def linked(node):
    return {link["peer"] for link in (await node.status())["links"] if link["up"]}


async def test_a_running_peer_is_shut_out_everywhere_and_says_why(cluster):
    others = {node.id: node for node in await asyncio.gather(*map(cluster.node, names(11)))}
    process = cluster.process("victim")
    victim = await cluster.client(process)
    await cluster.settled(victim, *others.values())
    assert others.keys() - await linked(victim), "some must know it only by its record"
    for node in others.values():
        await node.send("victim", "before")
        await victim.send(node.id, "before")

    assert "revoked victim" in await cacd(cluster, "revoke", "Victim")
    assert await process.exit_code() == 1
    assert "revoked" in process.log.splitlines()[-1]
    with pytest.raises(CacdError):
        await victim.status()
    await cluster.settled(*others.values())
    for node in others.values():
        assert "victim" not in await linked(node)
        with pytest.raises(UnknownPeer):
            await node.send("victim", "after")

    cluster.kill_coordinator()
    await asyncio.to_thread(cluster.restart_coordinator, "--open")
    with pytest.raises(JoinRefused, match="revoked"):
        await cluster.node("victim", state_dir=process.folder)
    heir = await cluster.node("victim")
    for node in others.values():
        await node.send("victim", "welcome")
        assert (await heir.recv()).src == node.id


async def test_a_peer_that_ignores_its_revocation_loses_its_links_and_sessions(cluster):
    nodes = {node.id: node for node in await cluster.nodes(*names(12))}
    route = await cluster.longest_route()
    assert len(route) > 2
    rogue, far = nodes.pop(route[0]), nodes[route[-1]]
    await rogue.send(far.id, "before")
    await far.send(rogue.id, "before")
    await far.recv()
    # It hears nothing of it, and neither does one relay: `far` has to refuse it by itself.
    for deaf in (rogue, nodes.pop(route[1])):
        deaf._backend._peer._membership._handle = lambda message: None
        deaf._backend._peer._membership._refused = lambda reason, code, final: None
        deaf._backend._peer._membership.install_revocations = lambda signed: None
        deaf._backend._peer._membership.install = lambda signed: None

    await revoke(cluster, rogue.id)

    async def cut_off():
        return await linked(rogue) <= {route[1]}

    await until(cut_off)
    await until(lambda: far._backend._peer._revoked.serial)
    outcomes = await asyncio.gather(
        rogue.send(far.id, "after", timeout=2),
        far.send(rogue.id, "after", timeout=2),
        return_exceptions=True,
    )
    assert all(isinstance(outcome, DeliveryError) for outcome in outcomes), outcomes
    assert (await far.status())["unread"] == 0


async def test_peers_that_have_lost_the_coordinator_learn_it_and_remember(cluster):
    folder = cluster.folder
    alice, victim = cluster.process("alice"), cluster.process("victim")
    bob = await cluster.node("bob")
    await cluster.settled(bob, await alice.ready(), await victim.ready())
    await until(lambda: all((each.folder / "assignment.json").exists() for each in (alice, victim)))
    await asyncio.gather(alice.kill(), victim.kill())
    shutil.copytree(victim.folder, folder / "unaware", ignore=shutil.ignore_patterns("*.sock"))
    with socket.socket() as refusing:
        refusing.bind(("127.0.0.1", 0))
        nowhere = ("--bootstrap", f"127.0.0.1:{refusing.getsockname()[1]}")
        alice, victim = cluster.process("alice", *nowhere), cluster.process("victim", *nowhere)
        await cluster.settled(bob, await alice.ready(), await victim.ready())

        await revoke(cluster, "victim")
        assert await victim.exit_code() == 1
        assert "revoked" in victim.log.splitlines()[-1]
        await until((alice.folder / REVOCATIONS_FILE).exists)

        # Now only alice's own disk knows.
        cluster.kill_coordinator()
        await cluster.stop(bob)
        await alice.kill()
        alice = cluster.process("alice", *nowhere)
        for name in ("unaware", "victim"):
            with pytest.raises((JoinRefused, NodeClosed), match="revoked"):
                await cluster.node("victim", state_dir=folder / name)

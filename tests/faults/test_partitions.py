"""Packets that vanish between hosts, while no connection closes."""

import asyncio

import pytest

from cacd_bootstrap import limits
from cacd_node import DeliveryTimeout
from tests.faults.hosts import Hosts
from tests.needs import need_namespaces
from tests.peer.chatter import chatter
from tests.peer.cluster import until


@pytest.fixture
def hosts(bare_cluster):
    need_namespaces("net", "ip", "nft")
    return Hosts(bare_cluster)


def linked(status):
    return {link["peer"] for link in status["links"] if link["up"]}


async def test_a_partition_that_heals_loses_and_repeats_nothing(hosts):
    peers = await hosts.start("alice", "bob", "carol", "dave")
    async with chatter(list(peers.values()), partners=3):
        hosts.partition(["alice", "bob", "coordinator"], ["carol", "dave"])
        await hosts.processes["alice"].shows(lambda status: linked(status) <= {"bob"})
        await hosts.processes["carol"].shows(lambda status: linked(status) <= {"dave"})
        with pytest.raises(DeliveryTimeout):
            await peers["alice"].send("carol", "across", timeout=1)
        hosts.heal()
    await hosts.all_linked()


async def test_traffic_goes_round_a_one_way_black_hole_and_returns_when_it_heals(hosts):
    peers = await hosts.start("alice", "bob", "carol")

    async def goes_by(*path):
        """A link that has stalled is up for some seconds before packets take it again."""
        return (await peers["alice"].trace("bob")).path == [*path]

    async with chatter(list(peers.values())) as traffic:
        hosts.black_hole(["alice"], ["bob"])
        await traffic.flows()
        assert await goes_by("alice", "carol", "bob")
        hosts.heal()
        await hosts.all_linked()
        await until(lambda: goes_by("alice", "bob"))


async def test_a_dead_control_connection_shows_in_status_and_the_peer_catches_up(hosts):
    peers = await hosts.start("alice", "bob", "carol")
    alice = hosts.processes["alice"]
    hosts.partition(["alice"], ["coordinator"])
    layout = hosts.cacd("replan")["epoch"]
    status = await alice.shows(lambda status: status["coordinator"] != "connected")
    assert "gone silent" in status["coordinator"]
    await peers["bob"].send("alice", "meanwhile")

    hosts.heal()
    await alice.shows(lambda status: status["coordinator"] == "connected")
    await alice.shows(lambda status: status["layout"] == layout)
    assert {peer["name"]: peer["state"] for peer in hosts.cacd("peers")["peers"]} == dict.fromkeys(
        peers, "up"
    )


@pytest.mark.long
async def test_peers_that_return_to_the_coordinator_twelve_seconds_apart_lose_nothing(hosts):
    peers = await hosts.start(*(f"peer{number}" for number in range(8)))
    names, epoch = list(peers), hosts.cacd("peers")["epoch"]

    def states():
        return [peer["state"] for peer in hosts.cacd("peers")["peers"]]

    async with chatter(list(peers.values()), partners=3) as traffic:
        hosts.partition(["coordinator"], names)
        await until(lambda: "up" not in states())
        await asyncio.sleep(limits.EVICTION_SWEEPS + 5)  # The outage must outlast the grace.
        assert "may be the one that is cut off" in hosts.cacd("peers")["warnings"][0]
        hosts.heal("coordinator", *names[:4])
        await until(lambda: states().count("up") == 4)
        await asyncio.sleep(12)
        assert states() == ["up"] * 4 + ["cut off"] * 4
        await traffic.flows()
        hosts.heal()
        await until(lambda: states() == ["up"] * 8)
    assert hosts.cacd("peers")["epoch"] == epoch

"""A site whose uplink goes silent for a while."""

import asyncio
from time import monotonic

from cacd_node.limits import MIB
from tests.coordinator.process import PATIENCE
from tests.networks.deployment import eventually
from tests.peer.chatter import chatter
from tests.peer.cluster import until

OUTAGE = 36  # It outlasts the closing of silent links, and the eviction of silent peers.
LAN = ("alice", "bob", "carol")


async def test_a_site_keeps_its_traffic_inside_and_outlives_a_cut_uplink(deploy):
    overlay = deploy()
    internet = overlay.internet
    internet.add_site("office")
    overlay.start("cloud")
    overlay.start(*LAN, at="office")
    peers = await overlay.ready()
    alice, bob, carol, cloud = (peers[name] for name in (*LAN, "cloud"))

    async def the_lan_is_a_zone():
        assert await overlay.zones() == [[*LAN], ["cloud"]]
        for name in LAN:
            assert (await overlay.links(name)).keys() >= {*LAN} - {name}

    await eventually(the_lan_is_a_zone)
    before = internet.uplink_bytes("office")
    await alice.send("bob", bytes(MIB))
    assert (await bob.recv()).payload == bytes(MIB)
    assert internet.uplink_bytes("office") - before < MIB / 4

    def send_across(src, dst):
        return sends.create_task(src.send(dst.id, "across", timeout=OUTAGE + PATIENCE))

    async with asyncio.TaskGroup() as sends, chatter([alice, bob], partners=1) as traffic:
        internet.cut("office")
        mend_at = monotonic() + OUTAGE
        across = [send_across(cloud, alice), send_across(bob, cloud)]
        await carol.send("alice", "an early first contact")
        assert (await alice.recv()).payload == "an early first contact"

        await until(lambda: monotonic() > mend_at)
        across.append(send_across(cloud, carol))
        await carol.send("bob", "a late first contact")
        assert (await bob.recv()).payload == "a late first contact"
        await traffic.flows()
        assert not any(send.done() for send in across)
        internet.mend("office")

    for dst in (alice, cloud, carol):
        assert (await dst.recv()).payload == "across"
    await overlay.assert_every_pair_delivers()

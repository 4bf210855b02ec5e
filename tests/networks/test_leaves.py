"""Hosts that nobody can dial, and one that changes its network."""

from tests.networks.deployment import eventually
from tests.peer.chatter import chatter


async def two_homes(overlay, leaf):
    async def has_them():
        assert (await overlay.status(leaf))["role"] == "leaf"
        homes = await overlay.links(leaf, "home")
        assert len(homes) == 2
        return set(homes)

    return await eventually(has_them)


async def test_hosts_that_share_an_address_but_no_lan_become_leaves(deploy):
    overlay, relays, guests = deploy(), {"cloud-a", "cloud-b"}, ("alice", "bob", "carol")
    overlay.internet.add_site("hotel", isolates=True)
    overlay.start(*relays)
    overlay.start(*guests, at="hotel")
    await overlay.ready()
    await overlay.assert_every_pair_delivers()
    for guest in guests:
        assert await two_homes(overlay, guest) == relays
    roles = dict.fromkeys(relays, "relay") | dict.fromkeys(guests, "leaf")
    assert await overlay.listed("role") == roles


async def test_a_leaf_loses_no_message_when_both_homes_die_with_the_coordinator_down(deploy):
    overlay, relays = deploy(), {"cloud-a", "cloud-b", "cloud-c", "cloud-d"}
    overlay.internet.add_site("home")
    overlay.start(*relays)
    # A leaf that joined before some of the relays might not have heard of them as spares yet.
    await overlay.ready()
    overlay.start("laptop", at="home")
    peers = await overlay.ready()
    homes = await two_homes(overlay, "laptop")
    laptop, (partner, stranger) = peers["laptop"], (peers[name] for name in relays - homes)

    async with chatter([laptop, partner], partners=1):
        overlay.cluster.kill_coordinator()
        for home in homes:
            await overlay.processes[home].kill()
            del peers[home]
    await stranger.send("laptop", "a first contact")
    assert (await laptop.recv()).payload == "a first contact"
    await overlay.assert_every_pair_delivers()


async def test_a_running_laptop_that_moves_joins_the_zone_of_its_new_site(deploy):
    overlay = deploy()
    overlay.start("cloud")
    for site in ("paris", "rome"):
        overlay.internet.add_site(site)
        overlay.start(f"{site}-a", f"{site}-b", at=site)
    overlay.start("laptop", at="paris")
    peers = await overlay.ready()

    async def is_in(site):
        zones = await overlay.listed("zone")
        assert zones["paris-a"] != zones["rome-a"]
        assert zones["laptop"] == zones[f"{site}-a"] == (await overlay.status("laptop"))["zone"]
        path = await overlay.path("laptop", f"{site}-a")
        assert {overlay.internet.places[name] for name in path} == {site}

    await eventually(lambda: is_in("paris"))
    async with chatter([peers["laptop"], peers["cloud"]], partners=1):
        overlay.internet.move("laptop", "rome")
        await eventually(lambda: is_in("rome"))
    await overlay.assert_every_pair_delivers()

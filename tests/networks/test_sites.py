"""Offices behind NAT, which all use the same private addresses."""

from time import monotonic

from tests.networks.deployment import eventually, groups

READY_WITHIN = 60


async def test_nine_sites_and_two_public_peers_all_reach_each_other(deploy):
    overlay = deploy()
    internet, sites = overlay.internet, [f"site{number}" for number in range(9)]
    for number, site in enumerate(sites):
        internet.add_site(site, resets=number % 2 == 1)
    began = monotonic()
    overlay.start("cloud-a", "cloud-b")
    for site in sites:
        overlay.start(f"{site}-a", f"{site}-b", at=site)
    peers = await overlay.ready(within=began + READY_WITHIN - monotonic())
    await overlay.assert_every_pair_delivers()

    async def the_list_tells_the_truth():
        assert await overlay.zones() == groups(peers, internet.places.get)
        assert await overlay.listed("state") == dict.fromkeys(peers, "up")
        assert await overlay.listed("trouble") == dict.fromkeys(peers)
        assert (await overlay.listing())["warnings"] == []

    await eventually(the_list_tells_the_truth)


async def test_two_sites_ask_for_a_public_peer_and_meet_once_it_starts(deploy):
    overlay = deploy()
    for site in ("paris", "rome"):
        overlay.internet.add_site(site)
        overlay.start(f"{site}-a", f"{site}-b", at=site)

    async def advice():
        return [each for each in (await overlay.listing())["warnings"] if "public peer" in each]

    async def the_list_says_what_to_start():
        assert any("cacd-node" in each for each in await advice())

    async def the_list_is_content():
        assert await advice() == []
        assert await overlay.listed("state") == dict.fromkeys(overlay.processes, "up")

    await eventually(the_list_says_what_to_start)
    overlay.start("cloud")
    await overlay.ready()
    await overlay.assert_every_pair_delivers()
    await eventually(the_list_is_content)

"""Public peers in regions that are far apart."""

from itertools import permutations

from tests.networks.deployment import eventually, groups

DELAYS = {("east", "west"): 0.02, ("east", "south"): 0.03, ("west", "south"): 0.04}
PEERS_PER_REGION = 5  # With fewer, even a full mesh would fit the budget of links.
LINKS_PER_PEER = 6


async def test_each_region_becomes_a_zone_that_keeps_its_own_traffic(deploy):
    overlay = deploy(DELAYS)
    places = overlay.internet.places
    for number in range(PEERS_PER_REGION):
        for region in overlay.internet.regions:
            overlay.start(f"p{number}-{region}", at=region)
    peers = await overlay.ready()
    regions = groups(peers, places.get)

    async def no_pair_leaves_its_region():
        for members in regions:
            for src, dst in permutations(members, 2):
                assert {*await overlay.path(src, dst)} <= {*members}

    async def bridges_join_the_zones():
        assert await overlay.zones() == regions
        links = {(a, b): link for a in peers for b, link in (await overlay.links(a)).items()}
        assert len({frozenset(pair) for pair in links}) <= LINKS_PER_PEER * len(peers)
        for (here, there), delay in DELAYS.items():
            trips = [
                link["round_trip"]
                for (a, b), link in links.items()
                if (places[a], places[b]) == (here, there) and "bridge" in link["kinds"]
            ]
            assert trips, f"no bridge joins {here} and {there}"
            assert all(trip and trip >= 2 * delay for trip in trips)

    await eventually(no_pair_leaves_its_region)
    await eventually(bridges_join_the_zones)
    await overlay.assert_every_pair_delivers()

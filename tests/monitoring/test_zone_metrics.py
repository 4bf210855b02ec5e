"""The metrics of zones and leaves, on both daemons."""

from tests.monitoring.scraping import HTTP, Site

OF = "cacd_coordinator_"
ROUND_TRIP = "cacd_link_round_trip_seconds"


async def test_two_zones_and_a_leaf_that_falls_silent(cluster):
    coordinator = Site(cluster.coordinator.endpoints["http"])
    await cluster.node("alice", zone="east")
    bob = await cluster.node("bob", zone="west", http="0")
    at_bob = Site((await bob.status())["http"])
    await coordinator.rises(f"{OF}bridges")
    laptop = await cluster.process("laptop", "--no-relay", *HTTP).ready()
    at_laptop = await Site.of(laptop)

    leaf = await at_laptop.shows(lambda metrics: metrics["cacd_homes", "up"] == 2)
    assert (leaf["cacd_role", "leaf"], leaf["cacd_role", "relay"], leaf["cacd_leaves"]) == (1, 0, 0)
    timed = {(ROUND_TRIP, kind, "max") for kind in ("bridge", "leaf")}
    relay = await at_bob.shows(lambda metrics: timed <= metrics.keys())
    assert all(0 < relay[key] < 5 for key in timed)
    assert (relay["cacd_role", "relay"], relay["cacd_leaves"]) == (1, 1)
    assert (relay["cacd_links", "up"], relay["cacd_homes", "up"]) == (1, 0)
    expected = {"zones": 2, "bridges": 1, "leaves": 1, "silent_zones": 0, "peers_without_zones": 0}
    overlay = await coordinator.metrics()
    assert {name: overlay[OF + name] for name in expected} == expected
    assert "laptop" not in await at_bob.text() + await coordinator.text()

    laptop.freeze()
    relay = await at_bob.shows(lambda metrics: metrics["cacd_leaves"] == 0)
    assert relay["cacd_links", "down"] == 0

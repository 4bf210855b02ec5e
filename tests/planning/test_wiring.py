from collections import Counter
from itertools import permutations

import pytest

from cacd_bootstrap.planning.demand import Demand
from cacd_bootstrap.planning.direct import capped_degree
from cacd_bootstrap.planning.wiring import MOST_BRIDGES, MOST_UPLINKS, Census
from cacd_bootstrap.planning.zoned import Savings
from cacd_node import limits
from cacd_node.overlay.topology import ordered
from cacd_node.overlay.zones import ZonedTopology
from tests.zonings import fleet, for_any_fleet, merge, split


def census(hosts):
    sizes = {zone: len(layout) for zone, layout in hosts.layouts.items()}
    return Census(sizes, hosts.wired().sites, len(hosts.leaves), hosts.round_trips)


def attachments(zoning):
    topology = ZonedTopology(zoning)
    return {link for link in topology.links() if not topology.share_a_ring(*link)}


@for_any_fleet(examples=60, largest=12, most_zones=12)
def test_wiring_again_changes_nothing(hosts):
    first = hosts.wired()
    assert hosts.wired(first) == first == hosts.wired()


@for_any_fleet(examples=40, largest=12, most_zones=12)
def test_links_stay_within_six_a_peer_and_direct_ones_within_the_cap(hosts):
    if not census(hosts).bridges_per_pair():
        return
    zoning = hosts.wired()
    names = sorted(ZonedTopology(zoning).adjacent)
    assert ZonedTopology(zoning).link_count <= 5.5 * len(names)

    def can_link(a, b):
        return a in hosts.public or b in hosts.public

    topology = Savings(zoning, Demand.uniform(names), can_link).best_links(cap=12)
    assert topology.link_count <= 6 * len(names)
    assert all(can_link(*link) for link in topology.direct)
    assert all(capped_degree(topology.adjacent[end]) <= 12 for it in topology.direct for end in it)


@for_any_fleet(examples=40)
def test_homes_are_distinct_public_relays_and_a_leaf_begins_in_its_own_zone(hosts):
    zoning = hosts.wired()
    for homes in zoning.homes.values():
        assert len(set(homes)) == len(homes) == min(limits.MAX_HOMES, len(hosts.public))
        assert set(homes) <= hosts.public
    for name, leaf in hosts.leaves.items():
        assert zoning.homes[name][0] in hosts.layouts[leaf.zone].names
    for site in zoning.sites:
        members = hosts.layouts[site].names
        assert len(zoning.homes.keys() & members) == min(MOST_UPLINKS, len(members))


def test_bridges_and_leaves_spread_over_the_relays():
    zoning = fleet([9, 9, 9, 9]).wired()
    assert len(zoning.bridges) == 6 * MOST_BRIDGES
    assert set(Counter(name for bridge in zoning.bridges for name in bridge).values()) == {1}
    homes = fleet([10], leaves=100).wired().homes.values()
    assert set(Counter(home for each in homes for home in each[:2]).values()) == {20}


def test_a_join_moves_no_bridge_or_leaf_and_a_leave_only_the_leaver_s():
    hosts = fleet([8, 8, 8], leaves=12)
    before = hosts.wired()
    grown = hosts._replace(
        layouts=hosts.layouts | {0: split(hosts.layouts[0], ["new"], 0)},
        public=hosts.public | {"new"},
    )
    assert attachments(grown.wired(before)) == attachments(before)
    for zone, layout in hosts.layouts.items():
        for name in layout.names:
            shrunk = hosts._replace(
                layouts=hosts.layouts | {zone: merge(layout, [name])},
                public=hosts.public - {name},
            )
            gone = attachments(before) - attachments(shrunk.wired(before))
            assert all(name in link for link in gone), name


def test_a_link_that_failed_is_replaced():
    hosts = fleet([5, 5], leaves=1)
    before = hosts.wired()
    barred = {min(before.bridges), ordered("leaf-0", before.homes["leaf-0"][0])}
    after = attachments(hosts.wired(before, barred))
    assert after.isdisjoint(barred)
    assert len(after) == len(attachments(before))


@pytest.mark.parametrize(("zones", "bridges"), [(4, 3), (14, 2), (20, 1), (40, 0)])
def test_bridges_get_fewer_as_zones_get_more(zones, bridges):
    assert census(fleet([10] * zones)).bridges_per_pair() == bridges


def test_the_nearest_zones_merge_first_and_a_site_or_a_fixed_zone_never_does():
    where = {0: 0, 1: 100, 2: 130, 3: 131}
    trips = {(a, b): abs(where[a] - where[b]) for a, b in permutations(where, 2) if b != 3}
    counted = Census({0: 5, 1: 5, 2: 4, 3: 1}, {3}, 0, trips)
    assert counted.nearest() == (2, 1)
    assert counted.nearest(fixed={2}) == (0, 1)
    assert counted.nearest(fixed={0, 1, 2}) is None

from itertools import combinations, groupby, pairwise, permutations

from cacd_node import limits
from cacd_node.overlay.ring import RING, Segment
from cacd_node.overlay.router import Model
from cacd_node.overlay.topology import Topology, ordered
from cacd_node.overlay.zones import ZonedTopology, split_codeword, zoned_codeword
from tests.zonings import fleet, for_any_fleet


def routes(topology, dead=(), down=()):
    """Between all living pairs, with the peers `dead` and the links `down`."""
    live = {
        a: {b for b in others if b not in dead and ordered(a, b) not in down}
        for a, others in topology.adjacent.items()
    }
    model, living = Model(topology, live=live), [name for name in live if name not in dead]
    return {pair: model.route(*pair) for pair in permutations(living, 2)}


def lost(found):
    return [pair for pair, path in found.items() if path is None]


def zones_along(topology, path):
    relays = (name for name in path if name not in topology.leaves)
    return [zone for zone, _ in groupby(map(topology.zone_of, relays))]


def assert_only_public_relays_carry(topology, found):
    for (src, dst), path in found.items():
        own = {topology.zone_of(src), topology.zone_of(dst)}
        for name in set(path or ()) - {src, dst}:
            assert name not in topology.leaves, path
            assert topology.zone_of(name) not in topology.zoning.sites - own, path


@for_any_fleet(examples=40)
def test_every_pair_routes_along_links_and_no_site_or_leaf_carries_for_others(hosts):
    topology = ZonedTopology(hosts.wired())
    found = routes(topology)
    for (src, dst), path in found.items():
        assert (path[0], path[-1]) == (src, dst)
        assert all(b in topology.adjacent[a] for a, b in pairwise(path))
    assert_only_public_relays_carry(topology, found)


@for_any_fleet(examples=40)
def test_a_packet_between_public_zones_crosses_once_and_one_inside_a_zone_stays_there(hosts):
    topology = ZonedTopology(hosts.wired())
    for (src, dst), path in routes(topology).items():
        ends = zones_along(topology, [src, dst])
        are_relays = topology.leaves.keys().isdisjoint([src, dst])
        if {src, dst} <= hosts.public or (are_relays and len(ends) == 1):
            assert zones_along(topology, path) == ends


@for_any_fleet(examples=12, smallest=3, largest=5, most_zones=3)
def test_any_one_dead_peer_loses_nothing(hosts):
    topology = ZonedTopology(hosts.wired())
    for name in topology.adjacent:
        found = routes(topology, dead={name})
        assert not lost(found), name
        assert_only_public_relays_carry(topology, found)


@for_any_fleet(examples=15, largest=6, fewest_zones=3)
def test_with_all_bridges_of_a_pair_down_a_packet_passes_one_other_zone(hosts):
    topology = ZonedTopology(hosts.wired())
    for pair in combinations(topology.backbone.public_zones, 2):
        down = {
            bridge
            for bridge in topology.zoning.bridges
            if set(map(topology.zone_of, bridge)) == set(pair)
        }
        found = routes(topology, down=down)
        assert not lost(found), pair
        assert_only_public_relays_carry(topology, found)
        for ends, path in found.items():
            assert not set(ends) <= hosts.public or len(zones_along(topology, path)) <= 3


def test_a_site_is_reached_around_the_failed_bridges_of_its_relay_s_zone():
    topology = ZonedTopology(fleet([1, 1, 1], sites=[1]).wired())
    assert not lost(routes(topology, down={("z0-0", "z1-0")}))


def test_two_borders_that_have_lost_their_bridges_do_not_trade_a_packet():
    topology = ZonedTopology(fleet([1, 1, 2]).wired())
    assert routes(topology, down={("z0-0", "z2-0"), ("z0-0", "z2-1")})["z2-1", "z0-0"]


def test_a_site_does_not_join_two_zones_that_have_lost_their_bridges():
    zoning = fleet([1, 1], sites=[2]).wired()
    topology = ZonedTopology(zoning._replace(homes={"z2-0": ["z0-0"], "z2-1": ["z1-0"]}))
    assert routes(topology, down=topology.zoning.bridges)["z0-0", "z1-0"] is None


def test_direct_links_of_a_leaf_and_a_site_carry_only_their_own_packets():
    zoning = fleet([6, 6], sites=[4], leaves=2).wired()
    direct = [
        (end, f"z{zone}-{n}") for end in ("leaf-0", "z2-3") for zone in (0, 1) for n in (0, 5)
    ]
    topology = ZonedTopology(zoning, direct)
    found = routes(topology)
    assert all(found[a, b] == [a, b] and found[b, a] == [b, a] for a, b in direct)
    assert not lost(found)
    assert_only_public_relays_carry(topology, found)


def test_a_zone_routes_inside_as_its_ring_would_alone():
    hosts = fleet([30, 5], leaves=3)
    found = routes(ZonedTopology(hosts.wired()))
    assert routes(Topology(hosts.layouts[0])).items() <= found.items()


@for_any_fleet(examples=40)
def test_no_codeword_begins_another_and_each_leads_back_to_its_peer(hosts):
    topology = ZonedTopology(hosts.wired())
    codewords = {name: topology.codeword(name) for name in topology.adjacent}
    assert not any(b.startswith(a) for a, b in pairwise(sorted(codewords.values())))
    for name, codeword in codewords.items():
        zone, point = split_codeword(codeword)
        assert zone == topology.zone_of(name)
        assert topology.layout.segments[name].covers(point)


def test_the_codes_of_all_zones_are_prefix_free():
    whole = Segment(0, RING)
    codes = sorted(
        zoned_codeword(zone, whole, is_leaf=is_leaf).removesuffix(str(whole.codeword))
        for zone in range(limits.MAX_ZONES)
        for is_leaf in (False, True)
    )
    assert not any(b.startswith(a) for a, b in pairwise(codes))

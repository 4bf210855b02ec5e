"""Regions, sites and leaves on the production cores. Times are virtual, so they can be asserted."""

from collections import Counter
from itertools import permutations, product
from math import inf

import pytest

from cacd_bootstrap import limits
from cacd_bootstrap.core.coordinator import Config
from cacd_bootstrap.core.restoring import restored
from cacd_bootstrap.core.saved import Saved
from cacd_node.errors import UnknownPeer
from cacd_node.results import Receipt
from cacd_node.wire.names import Address
from tests.simulation.coordinator import TODAY
from tests.simulation.faults import between, cut, cut_uplink
from tests.simulation.geography import Site
from tests.simulation.scenario import HEALING, SURVEYING, converge, misplaced
from tests.simulation.scripted import add, empty_world, fleet, time_to_deliver, trace

SEEDS = pytest.mark.parametrize("seed", range(3))
STALL = 10  # seconds: to notice the silence, dial a spare, and have the sender find it


def memberships(world):
    return {name: (place.zone, place.leaf) for name, place in overlay_of(world).places.items()}


def overlay_of(world):
    return world.coordinator.core.overlay


def listed(world):
    return {peer.name: peer for peer in world.coordinator.core.peers()}


def assert_every_pair_delivers(world, peers, within=2):
    letters = [world.ledger.send(a, b.name, "", 8, within) for a, b in permutations(peers, 2)]
    world.clock.run(within + 0.1)
    assert [str(each) for each in letters if not isinstance(each.outcome, Receipt)] == []


def kill(world, names):
    for name in names:
        world.disturbed.add(name)
        world.peers[name].kill(silently=True)


def chat(world, a, b, seconds):
    for _ in range(seconds):
        letters = [world.ledger.send(a, b.name, "", 8, 5) for _ in range(10)]
        world.clock.run(1)
    assert all(isinstance(letter.outcome, Receipt) for letter in letters)
    return letters[-1].outcome.hops


@SEEDS
def test_a_site_that_is_cut_off_works_inside_and_rejoins_with_no_error(seed):
    office = Site("nat0")
    world, (cloud, other, *inside) = fleet(0, 1, *[office] * 9, seed=seed)
    mend = cut_uplink(world, office)
    world.clock.run(3 * limits.EVICTION_SWEEPS)
    assert_every_pair_delivers(world, inside)
    assert "uplink may be cut" in listed(world)[inside[0].name].trouble
    pairs = [(cloud, inside[1]), (inside[2], other)]
    letters = [world.ledger.send(src, dst.name, "", 8, inf) for src, dst in pairs]
    world.clock.run(20)
    assert [letter.outcome for letter in letters] == [None, None]
    mend()
    converge(world, HEALING, misplaced)
    assert all(isinstance(letter.outcome, Receipt) for letter in letters)


def test_a_laptop_that_leaves_a_site_that_is_cut_off_gets_nobody_evicted():
    office = Site("nat0")
    world, (cloud, laptop, *inside) = fleet(0, *[office] * 4)
    mend = cut(world, between([peer.host for peer in inside], [cloud.host, "coordinator"]))
    cut(world, between([laptop.host], [peer.host for peer in inside]))
    world.clock.run(limits.SILENT_SWEEPS + 2)
    world.move(laptop, Site("nat1"))
    letter = world.ledger.send(cloud, inside[0].name, "", 8, inf)
    world.clock.run(HEALING)
    assert time_to_deliver(world, cloud, laptop) < STALL
    mend()
    world.clock.run(STALL)
    assert isinstance(letter.outcome, Receipt)


@pytest.mark.parametrize("behind_nat", [1, 3])
def test_the_last_spare_leads_to_another_zone_even_with_the_coordinator_down(behind_nat):
    world, peers = fleet(*[0] * 5, 1, 1, *[Site("nat0")] * behind_nat)
    assert_every_pair_delivers(world, peers)
    world.coordinator.kill()
    cut(world, between(*([peer.host for peer in side] for side in (peers[:5], peers[7:]))))
    world.clock.run(STALL)
    assert_every_pair_delivers(world, peers, STALL)


@SEEDS
def test_one_sites_firewall_takes_no_uplink_from_another(seed):
    blocked, healthy = Site("nat0"), Site("nat1")
    world, (cloud, *peers) = fleet(0, blocked, blocked, healthy, healthy, seed=seed)
    cut(world, between([cloud.host], [peer.host for peer in peers[:2]]))
    for _ in range(100):
        world.clock.run(1)
        assert overlay_of(world).places[cloud.name].public
    states = [peer.state for peer in listed(world).values()]
    assert states == ["up", "unreachable", "unreachable", "up", "up"]


@SEEDS
def test_a_site_that_its_lan_has_split_becomes_one_again(seed):
    world, (_, *inside) = fleet(0, *[Site("nat0")] * 4, seed=seed)
    mend = cut(world, between(*([peer.host for peer in half] for half in (inside[:2], inside[2:]))))
    world.clock.run(60)
    assert_every_pair_delivers(world, inside)
    mend()
    converge(world, 2 * HEALING, misplaced)


def test_an_old_list_of_zones_makes_no_member_unknown():
    office, other = Site("nat0"), Site("nat1")
    world, (*_, asker, _) = fleet(0, 1, 2, *[other] * 20, office, office)
    mend = cut_uplink(world, office)
    add(world, 3)
    world.clock.run(5)
    world.coordinator.kill()
    mend()
    letters = [world.ledger.send(asker, f"p{number}", "", 8, STALL) for number in range(4, 24)]
    world.clock.run(STALL + 1)
    assert not any(isinstance(letter.outcome, UnknownPeer) for letter in letters)
    assert any(isinstance(letter.outcome, Receipt) for letter in letters)


def test_a_site_whose_peers_have_died_is_evicted_like_any_other():
    office = Site("nat0")
    world, (_, *inside) = fleet(0, office, office)
    for peer in inside:
        peer.kill()
    converge(world, 2 * limits.EVICTION_SWEEPS)
    assert not overlay_of(world).topology.is_zoned


def test_an_ephemeral_name_is_freed_although_its_whole_zone_is_silent():
    world, office = empty_world(), Site("nat0")
    _, *inside = (world.add_peer(at=place, ephemeral=True) for place in (0, office, office))
    converge(world, SURVEYING, misplaced)
    kill(world, [peer.name for peer in inside])
    successor = world.add_peer(inside[0].name, at=office)
    world.clock.run(HEALING)
    assert successor.ready


def test_zones_at_the_edge_of_the_budget_do_not_split_and_merge_by_turns():
    world = empty_world()
    add(world, *range(13), Site("nat0"))
    world.clock.run(SURVEYING)
    before = memberships(world)
    for _ in range(20):
        world.clock.run(1)
        assert memberships(world) == before


@pytest.mark.parametrize("other", [1, Site("nat0")], ids=["region", "site"])
def test_zones_that_only_the_coordinator_reaches_are_listed_so_and_soon_rejoin(other):
    world, peers = fleet(0, 0, 0, other, other)
    mend = cut(world, between(*([peer.host for peer in side] for side in (peers[:3], peers[3:]))))
    for seconds in (30, 270):
        world.clock.run(seconds)
        assert [peer.state for peer in listed(world).values()] == ["up"] * 3 + ["unreachable"] * 2
    mend()
    assert time_to_deliver(world, peers[0], peers[4]) < 2 * limits.LONGEST_STRANDED_RECHECK
    converge(world, HEALING, misplaced)


@SEEDS
@pytest.mark.parametrize("behind_nat", [1, 3])
def test_homes_and_uplinks_may_all_die_with_the_coordinator_down(behind_nat, seed):
    world, peers = fleet(*[0] * 7, 1, *[Site("nat0")] * behind_nat, seed=seed)
    far, hidden, places = peers[7], peers[-1], overlay_of(world).places
    time_to_deliver(world, far, hidden)
    in_use = {home for peer in peers for home in places[peer.name].homes[: 1 + (behind_nat == 1)]}
    world.coordinator.kill(silently=True)
    kill(world, sorted(in_use))
    letters = [world.ledger.send(a, b.name, "", 8, 60) for a, b in permutations((far, hidden))]
    near = next(peer for peer in peers if peer.alive)
    assert len(in_use) >= 2
    assert time_to_deliver(world, near, hidden) < STALL
    world.clock.run(STALL)
    assert all(isinstance(letter.outcome, Receipt) for letter in letters)


@SEEDS
def test_a_packet_passes_another_zone_once_all_bridges_are_down(seed):
    world, peers = fleet(*[0, 1, 2] * 5, Site("nat0"), seed=seed)
    first, second = ([peer.host for peer in peers[start:15:3]] for start in (0, 1))
    world.coordinator.kill()
    cut(world, between(first, second))
    world.clock.run(3)
    assert_every_pair_delivers(world, peers, STALL)
    path = trace(world, peers[0], peers[1].name).path
    regions = [world.network.geography.place_of(world.peers[name].host) for name in path]
    assert list(dict.fromkeys(regions)) == [0, 2, 1]


def test_a_bridge_that_a_firewall_blocks_is_replaced():
    world, _ = fleet(*[0, 1] * 5)
    blocked = min(overlay_of(world).bridges)
    cut(world, between(*([world.peers[name].host] for name in blocked)))
    world.clock.run(3 * limits.FAILED_PULSES)
    converge(world, 10)
    assert blocked not in overlay_of(world).bridges
    assert len(overlay_of(world).bridges) == 3


@SEEDS
def test_a_laptop_finds_each_new_zone_and_loses_no_message_on_the_way(seed):
    office, cafe = Site("nat0"), Site("nat1", region=2)
    world, (*peers, laptop) = fleet(0, 0, 2, 2, office, office, office, seed=seed)
    for place, role in [(cafe, "leaf"), (office, "relay"), (2, "relay")]:
        world.move(laptop, place)
        letters = [
            world.ledger.send(a, b.name, "", 8, 30) for a, b in permutations((peers[0], laptop))
        ]
        world.clock.run(15)
        converge(world, SURVEYING, misplaced)
        assert laptop.core.status()["role"] == role
        assert all(isinstance(letter.outcome, Receipt) for letter in letters)
        if role == "leaf":
            assert set(overlay_of(world).places[laptop.name].homes[:2]) == {"p3", "p4"}


@SEEDS
@pytest.mark.parametrize("strays", [3, 4])
def test_hosts_of_another_site_do_not_keep_each_other_in_a_zone(seed, strays):
    world, peers = fleet(0, *[Site("nat0")] * 4, *[Site("nat1")] * strays, seed=seed)
    zones = world.coordinator.core.zones
    zones.merge(*(zones.peers[peers[index].name].zone for index in (-1, 1)), are_near=True)
    world.clock.run(2)
    assert len(overlay_of(world).zones) == 2
    converge(world, HEALING, misplaced)


def test_two_peers_that_have_each_been_the_others_home_let_that_link_go():
    _, (a, b) = fleet(0, Site("nat0"))
    a.core._links.attached.add(b.name)
    b.core._links.attached.add(a.name)
    b.do(b.core._plan_links)
    assert (a.core._links.attached, b.core._links.attached) == ({b.name}, set())


def test_a_peer_that_reaches_itself_at_anothers_address_counts_no_protocol_error():
    world, (peer,) = fleet(0)
    peer.do(world.network.dial, peer, peer.accepted(), Address(peer.host, peer.port))
    world.clock.run(1)
    assert (len(peer.ends), peer.core.counters["protocol_errors"]) == (1, 0)


def test_a_member_whose_ring_links_fail_becomes_a_leaf():
    world, (*peers, shut_in) = fleet(0, 0, *[1] * 6)
    cut(world, between([shut_in.host], [peer.host for peer in peers[2:]]))
    world.network.undialable.add(shut_in.host)
    world.clock.run(4 * limits.FAILED_PULSES)
    converge(world, HEALING)
    assert [peer.name for peer in listed(world).values() if peer.role == "leaf"] == [shut_in.name]
    assert_every_pair_delivers(world, [*peers, shut_in])


@SEEDS
def test_a_leaf_is_found_at_homes_that_the_sender_remembers_as_leaves(seed):
    office = Site("nat0", 1)
    world, (*cloud, desk, other) = fleet(*[0] * 12, office, Site("nat1"), seed=seed)
    (laptop,) = add(world, Site("nat2"), relay=False)
    converge(world, SURVEYING, misplaced)
    for sender, peer in product(cloud, (desk, other, laptop)):
        time_to_deliver(world, sender, peer)
    for peer in (other, laptop):
        world.move(peer, office)
        world.clock.run(HEALING / 2)
    assert {*overlay_of(world).places[laptop.name].homes[:2]} == {desk.name, other.name}
    assert max(time_to_deliver(world, sender, laptop) for sender in cloud) < 5


def test_only_relays_that_can_be_dialled_from_outside_are_homes():
    world, (*cloud, laptop) = fleet(*[0] * 6, Site("nat0"))
    geography, closed = world.network.geography, {peer.host for peer in cloud[1:]}
    resolve = geography.resolve
    geography.resolve = lambda dialler, address: (
        None if geography.site_of(dialler) and address in closed else resolve(dialler, address)
    )
    (newcomer,) = add(world, Site("nat1"))
    laptop.do(laptop.leave)
    world.clock.run(HEALING)
    assert overlay_of(world).places[newcomer.name].homes[0] == cloud[0].name
    assert_every_pair_delivers(world, [*cloud, newcomer])


def test_an_office_with_one_open_port_does_not_merge_into_the_region_next_door():
    office = Site("nat0")
    world, (*_, opened) = fleet(0, 0, 0, office, office, office)
    geography, before = world.network.geography, memberships(world)
    resolve = geography.resolve
    geography.resolve = lambda dialler, address: (
        opened.host if address == office.name else resolve(dialler, address)
    )
    world.clock.run(HEALING)
    assert overlay_of(world).places[opened.name].public
    assert memberships(world) == before


def test_sites_with_no_public_peer_say_that_they_need_one():
    world, first, second = empty_world(), Site("nat0"), Site("nat1")
    peers = add(world, first, first, first, second, second, Site("nat2"))
    world.clock.run(SURVEYING)
    assert Counter(peer.state for peer in listed(world).values()) == {"up": 3, "unreachable": 3}
    assert all("a public peer is needed" in str(peer.core.status()["warnings"]) for peer in peers)
    assert "a public peer is needed" in peers[-1].core.waiting_for
    assert_every_pair_delivers(world, peers[:3])
    peers += add(world, 0)
    converge(world, SURVEYING, misplaced)
    assert_every_pair_delivers(world, peers)
    assert world.coordinator.core.troubles.warnings() == []


def test_a_port_that_is_opened_late_is_noticed_soon():
    world, first, second = empty_world(), Site("nat0"), Site("nat1")
    peers = add(world, first, first, second, second, 0)
    world.network.undialable.add(peers[-1].host)
    world.clock.run(600)
    assert world.coordinator.core.troubles.warnings()
    world.network.undialable.clear()
    converge(world, 2 * limits.LONGEST_STRANDED_RECHECK, misplaced)
    assert_every_pair_delivers(world, peers)


def test_first_contacts_need_no_coordinator():
    office = Site("nat0")
    world, peers = fleet(*[0, 1, 2] * 6, office, office, office, Site("nat1"), Site("nat2", 2))
    assert_every_pair_delivers(world, peers)
    assert sum(peer.core.counters["lookups"] for peer in peers) > 200
    assert sum(peer.core.counters["lookups_at_coordinator"] for peer in peers) == 0


@SEEDS
def test_a_busy_pair_links_through_nats_that_keep_ports(seed):
    world, (_, _, a, b) = fleet(0, 1, Site("nat0"), Site("nat1", 1), seed=seed, replan_interval=10)
    assert chat(world, a, b, 25) == 1
    assert world.coordinator.core.routes.route(a.name, b.name) == [a.name, b.name]
    assert world.coordinator.core.routes.route(a.name, "departed") is None


def test_a_link_through_nats_that_change_ports_is_not_counted_and_is_tried_ever_more_rarely():
    sites = Site("nat0", keeps_ports=False), Site("nat1", keeps_ports=False)
    world, (_, a, b) = fleet(0, *sites, replan_interval=10)
    core, tries = world.coordinator.core, []
    for second in range(480):
        assert chat(world, a, b, 1) == 2
        assert len(core.routes.route(a.name, b.name)) == 3
        tries += [second] * (a.core.counters["punches"] - len(tries))
    first, second, third = tries[::3]
    assert len(tries) == 9
    assert third - second > 1.5 * (second - first) > limits.FIRST_BAR


@pytest.mark.long
def test_more_regions_than_the_budget_has_bridges_for_share_zones_until_they_grow():
    world = empty_world()
    peers = add(world, *range(15))
    converge(world, 2 * SURVEYING)
    assert 10 < len(overlay_of(world).zones) < 15
    assert overlay_of(world).topology.link_count <= 6 * 15
    peers += add(world, *range(15))
    converge(world, 2 * SURVEYING, misplaced)
    assert overlay_of(world).topology.link_count <= 6 * 30
    for peer in peers[15:]:
        peer.do(peer.leave)
    world.clock.run(5)
    converge(world, SURVEYING)
    assert overlay_of(world).topology.link_count <= 6 * 15
    assert_every_pair_delivers(world, peers[:15], STALL)


@pytest.mark.parametrize(("profile", "zones"), [("adaptive", 3), ("paper", 2)])
def test_named_zones_hold_whatever_the_distance(profile, zones):
    world = empty_world(profile=profile)
    peers = add(world, 0, 0, 1)
    converge(world, SURVEYING)
    assert overlay_of(world).topology.is_zoned == (profile != "paper")
    peers += add(world, 0, 3, zone="lab")
    converge(world, SURVEYING)
    assert [peer.core.status()["zone"] == "lab" for peer in peers] == [False] * 3 + [True] * 2
    assert len(overlay_of(world).zones) == zones
    assert_every_pair_delivers(world, peers)


def test_a_peer_that_will_not_relay_carries_nothing():
    world, peers = fleet(0, 0, 1, 1, replan_interval=5)
    (leaf,) = add(world, 1, relay=False)
    converge(world, SURVEYING, misplaced)
    for peer in peers:
        chat(world, leaf, peer, 5)
    cut(world, between(*([peer.host for peer in side] for side in (peers[:2], peers[2:]))))
    letter = world.ledger.send(peers[0], peers[2].name, "", 8, 10)
    world.clock.run(11)
    assert not isinstance(letter.outcome, Receipt)
    assert sum(link["up"] for link in leaf.core.status()["links"]) == 4
    assert leaf.core.counters["packets_relayed"] == 0


def test_every_codeword_leads_to_its_peer():
    office = Site("nat0")
    world, peers = fleet(0, 0, 1, 1, 1, office, office, Site("nat1"), Site("nat2", 1))
    for src, dst in permutations(peers, 2):
        codeword = dst.core.status()["codeword"]
        found = trace(world, src, f"cw:{codeword}")
        assert (found.path[-1], found.codeword) == (dst.name, codeword)
    for nobodys in ("1", "000", codeword + "1", "0" * 30 + "1" * 36):
        assert isinstance(trace(world, peers[0], f"cw:{nobodys}"), UnknownPeer)


def test_a_replan_of_every_zone_costs_no_message_and_moves_no_leaf():
    world, peers = fleet(*[0, 1, 2] * 4, Site("nat0"))
    before = overlay_of(world).copy()
    world.coordinator.do(world.coordinator.replan)
    for _ in range(3):
        assert_every_pair_delivers(world, peers)
    after = overlay_of(world)
    layouts = [zone.layout for each in (before, after) for zone in each.zones.values()]
    assert len(set(layouts)) == 6
    assert after.places[peers[-1].name] == before.places[peers[-1].name]


@pytest.mark.parametrize("restores", [False, True])
def test_a_restart_of_the_coordinator_keeps_every_zone_and_link(restores):
    office = Site("nat0")
    world, peers = fleet(*[0, 1] * 4, office, office, Site("nat1"))
    before, lost = overlay_of(world), sum(peer.core.counters["links_lost"] for peer in peers)
    world.coordinator.kill()
    if restores:
        world.store = restored(world.store, Saved(), TODAY)
    world.start_coordinator()
    world.clock.run(HEALING)
    assert (overlay_of(world).head.epoch == before.head.epoch) != restores
    assert overlay_of(world).topology.adjacent == before.topology.adjacent
    assert sum(peer.core.counters["links_lost"] for peer in peers) == lost
    assert_every_pair_delivers(world, peers)


def test_zones_wait_for_the_last_old_peer_then_refuse_one_and_flat_undoes_them():
    world = empty_world()
    world.old_share = 1
    (old,) = add(world, 0)
    world.clock.run(1)
    world.old_share = 0
    peers = add(world, 0, 1, 1)
    converge(world, SURVEYING)
    world.clock.run(10)
    assert (overlay_of(world).topology.is_zoned, world.store.get("format")) == (False, None)
    assert world.coordinator.core.troubles.warnings() == [
        "there are no zones or leaves until p1 is upgraded"
    ]

    old.kill()
    world.restart(old)
    converge(world, SURVEYING, misplaced)
    assert world.store["format"] == b"2"
    world.old_share = 1
    (refused,) = add(world, 1)
    world.clock.run(1)
    assert refused.folder.is_upgraded

    world.coordinator.kill()
    world.config = Config(flat=True)
    world.start_coordinator()
    converge(world, HEALING)
    (admitted,) = add(world, 1)
    converge(world, HEALING)
    assert (overlay_of(world).topology.is_zoned, world.store.get("format")) == (False, None)
    assert admitted.is_old
    assert_every_pair_delivers(world, [*peers, admitted])

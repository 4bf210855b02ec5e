"""A record outlives its replicas while the coordinator is away, and never outranks the truth."""

import pytest

from cacd_node import limits
from cacd_node.core.route.replicas import ACROSS, replicas_of, stand_ins_of
from cacd_node.results import Receipt
from cacd_node.trust.certificates import unverified
from cacd_node.wire import packet as wire
from cacd_node.wire.documents import Record
from tests.simulation.geography import Site
from tests.simulation.scenario import FORMING, converge
from tests.simulation.scripted import empty_world, fleet, overlay, total

SIZE = 20


def placement(peer):
    return peer.core._views.current


def owners(world, places):
    layouts = world.coordinator.core.overlay.layouts
    return {layouts[zone].owner(point) for _, (point, _), zone in places}


def replicas(world, peer):
    return owners(world, replicas_of(peer.name, placement(peer)).values())


def stand_ins(world, peer):
    names = owners(world, stand_ins_of(peer.name, placement(peer)).values())
    return [world.peers[name] for name in sorted(names) if world.peers[name].running]


def can_outlive(world, peer, victims):
    """Whether all the others stay connected without the victims."""
    adjacent, reached = world.coordinator.core.overlay.topology.adjacent, [peer.name]
    for name in reached:
        reached += [each for each in adjacent[name] if each not in {*reached, *victims}]
    return peer.name not in victims and len(reached) + len(victims) == len(adjacent)


def orphan_among(world, peers):
    return next(peer for peer in peers if can_outlive(world, peer, replicas(world, peer)))


def strike(world, names, how="kill"):
    world.disturbed |= names
    for process in (world.coordinator, *map(world.peers.get, sorted(names))):
        getattr(process, how)()


def strangers(world, peer):
    others = [each for each in world.live_peers() if each.running]
    return [each for each in others if peer.name not in placement(each).placed]


def assert_first_contacts_work(world, orphan, others, within):
    """Half of them must find it, and the other half must identify it."""
    assert len(others) > 1
    pairs = [(each, orphan) for each in others[::2]] + [(orphan, each) for each in others[1::2]]
    letters = [world.ledger.send(src, dst.name, "", 8, within) for src, dst in pairs]
    world.clock.run(within + 0.1)
    assert [str(each) for each in letters if not isinstance(each.outcome, Receipt)] == []


def held(peer, name):
    found = peer.core._directory.deposits._held.get(name)
    return found and found.signed


def deposit(world, sender, signed):
    name = unverified(Record, signed).name
    for where in stand_ins_of(name, placement(sender)).values():
        sender.do(sender.core._forwarder.send_to_point, wire.DEPOSIT, where, wire.Deposit(signed))
    world.clock.run(0.1)


def record_found_by(world, asker, name):
    asker.do(asker.core._directory.refresh, name)
    world.clock.run(4 * limits.LOOKUP_STEP_TIMEOUT)
    entry = asker.core._directory._cache.get(name)
    return entry and entry.signed


@pytest.mark.parametrize(("how", "within"), [("kill", 1.5), ("pause", 8)])
def test_a_peer_is_found_when_its_replicas_have_gone_with_the_coordinator(how, within):
    world, peers = overlay(SIZE)
    orphan = orphan_among(world, peers)
    strike(world, replicas(world, orphan), how)
    assert_first_contacts_work(world, orphan, strangers(world, orphan), within)
    assert orphan.core.counters["records_deposited"]
    assert total(peers, "lookups_at_stand_ins")


def test_replicas_may_die_long_after_the_coordinator_and_stand_ins_end_with_its_return():
    world, peers = overlay(SIZE)
    orphan = orphan_among(world, peers)
    world.coordinator.kill()
    world.clock.run(20)
    strike(world, replicas(world, orphan))
    others = strangers(world, orphan)
    assert_first_contacts_work(world, orphan, others, limits.LONGEST_REPLICA_CHECK + 2)
    assert any(peer.core.status()["tables"]["held_records"] for peer in world.live_peers())
    world.start_coordinator()
    world.clock.run(limits.REDIAL_LONGEST + 1)
    assert not any(peer.core.status()["tables"]["held_records"] for peer in world.live_peers())


def test_a_leaf_is_found_from_other_zones():
    world, (*_, leaf) = fleet(*[0, 1] * 9, Site("nat0"))
    assert placement(leaf).is_leaf
    places = replicas_of(leaf.name, placement(leaf))
    victims = owners(world, map(places.get, range(ACROSS)))
    assert can_outlive(world, leaf, victims)
    strike(world, victims)
    zone = placement(leaf).own.zone
    others = [each for each in strangers(world, leaf) if placement(each).own.zone != zone]
    assert_first_contacts_work(world, leaf, others, 6)
    assert total(others, "lookups_at_stand_ins")


@pytest.mark.long
def test_a_site_that_is_cut_off_finds_a_member_whose_replicas_in_it_are_dead():
    world, (cloud, *inside) = fleet(0, *[Site("nat0")] * 18)
    orphan = orphan_among(world, inside)
    assert cloud.name in replicas(world, orphan)
    strike(world, replicas(world, orphan))
    assert_first_contacts_work(world, orphan, strangers(world, orphan), 3)


def test_it_costs_nothing_with_a_coordinator_and_one_question_a_check_without():
    world, peers = overlay(8)
    world.clock.run(20)
    assert total(peers, "replica_checks") == 0
    world.coordinator.kill()
    world.clock.run(2 * limits.LONGEST_REPLICA_CHECK)
    before = total(peers, "replica_checks")
    world.clock.run(3 * limits.LONGEST_REPLICA_CHECK)
    assert total(peers, "replica_checks") - before == 3 * len(peers)
    assert total(peers, "records_deposited") == 0


def test_a_stand_in_of_the_first_release_is_sent_no_deposit():
    world = empty_world(flat=True)
    for number in range(SIZE):
        world.old_share = number % 2
        world.add_peer(ephemeral=False)
    converge(world, FORMING)
    orphan = orphan_among(world, [each for each in world.live_peers() if not each.is_old])
    strike(world, replicas(world, orphan))
    old = [each for each in stand_ins(world, orphan) if each.is_old]
    assert old
    deposits = []
    for each in old:
        each.core._forwarder.handle_raw(wire.DEPOSIT, deposits.append)
    others = [each for each in strangers(world, orphan) if not each.is_old]
    assert_first_contacts_work(world, orphan, others, 3)
    assert deposits == []


def overlay_with_a_name_that_has_passed():
    """Returns its new holder, and the former one's record."""
    world, _ = overlay(SIZE)
    former = world.add_peer("passed", ephemeral=True)
    converge(world, FORMING)
    old = placement(former).assignment.record
    former.do(former.leave)
    world.clock.run(limits.LEAVE_TIMEOUT)
    holder = world.add_peer("passed", ephemeral=True)
    converge(world, FORMING)
    return world, holder, old


def test_a_former_holders_record_yields_to_a_replica_and_to_the_new_holders_deposit():
    world, holder, old = overlay_with_a_name_that_has_passed()
    new, victims = placement(holder).assignment.record, replicas(world, holder)
    assert can_outlive(world, holder, victims)
    first, second, *_ = (each for each in strangers(world, holder) if each.name not in victims)
    world.coordinator.kill()
    world.clock.run(0.1)
    deposit(world, first, old)
    assert old in [held(each, holder.name) for each in stand_ins(world, holder)]
    assert record_found_by(world, first, holder.name) == new

    strike(world, victims)
    world.clock.run(3)
    deposit(world, first, old)
    assert {held(each, holder.name) for each in stand_ins(world, holder)} == {new}
    assert record_found_by(world, second, holder.name) == new


def test_a_name_that_a_replica_denies_is_not_taken_from_a_stand_in():
    world, (gone, asker, *_) = overlay(SIZE)
    old = placement(gone).assignment.record
    gone.do(gone.leave)
    world.clock.run(limits.LEAVE_TIMEOUT + limits.OLD_LAYOUT_GRACE)
    world.coordinator.kill()
    world.clock.run(0.1)
    deposit(world, asker, old)
    assert any(held(each, gone.name) for each in world.live_peers())
    assert record_found_by(world, asker, gone.name) is None


def test_no_deposit_is_kept_of_a_revoked_key_or_while_the_coordinator_is_heard():
    world, (revoked, sender, *_) = overlay(6)
    deposit(world, sender, placement(sender).assignment.record)
    assert not any(held(each, sender.name) for each in world.live_peers())
    signed = placement(revoked).assignment.record
    revoked.kill()
    coordinator = world.coordinator
    coordinator.do(coordinator.core.revoke, revoked.name, coordinator.now, coordinator.wall)
    world.clock.run(1)
    world.coordinator.kill()
    world.clock.run(0.1)
    for record in (signed, placement(sender).assignment.record):
        deposit(world, sender, record)
    assert any(held(each, sender.name) for each in world.live_peers())
    assert not any(held(each, revoked.name) for each in world.live_peers())


def test_an_evicted_peer_cannot_deposit_over_the_links_that_linger():
    world, (evicted, *others) = overlay(6)
    evicted.pause()
    while any(evicted.name in placement(each).placed for each in others):
        world.clock.run(0.1)
    world.coordinator.kill()
    evicted.resume()
    for _ in range(20):
        deposit(world, evicted, placement(evicted).assignment.record)
    assert any(evicted.name in each.core._links.live for each in others)
    assert not any(held(each, evicted.name) for each in others)


def test_a_stand_in_holds_no_more_than_its_limit(monkeypatch):
    monkeypatch.setattr(limits, "MAX_DEPOSITS", 2)
    world, peers = overlay(6)
    world.coordinator.kill()
    world.clock.run(0.1)
    for peer in peers:
        deposit(world, peer, placement(peer).assignment.record)
    assert max(peer.core.status()["tables"]["held_records"] for peer in peers) == 2

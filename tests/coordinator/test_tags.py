"""Where a member's tags come from, and that they last."""

import msgpack
import pytest

from cacd_bootstrap import limits
from cacd_bootstrap.core.coordinator import Config
from cacd_node import limits as peer_limits
from cacd_node.errors import CacdError
from cacd_node.wire import control
from cacd_node.wire.documents import Revocations
from cacd_node.wire.features import ALL_FEATURES, Feature
from tests.coordinator.harness import World

NEW = ALL_FEATURES - Feature.ZONES  # These fake peers answer no survey.


def tag(world, name, add=(), remove=()):
    tags = world.core.tag(name, add, remove, world.now, world.wall)
    world.drain()
    world.run(0.1)
    return tags


def signed_tags(world, name):
    return world.record(name).tags


def join(world, name, **fields):
    peer = world.join(name, features=NEW, **fields)
    world.run(2)
    return peer


def test_a_tag_that_the_operator_has_removed_does_not_return_with_its_peer():
    world = World()
    join(world, "alice", tags=["web", "eu"])
    assert tag(world, "alice", ["db"], ["web"]) == ["db", "eu"]
    world.restart()
    join(world, "alice", tags=["web", "eu"])
    assert signed_tags(world, "alice") == ["db", "eu"]
    join(world, "alice", tags=["web", "us"])
    assert signed_tags(world, "alice") == ["db", "us"]


def test_a_member_that_asks_for_a_tag_without_open_is_warned_and_does_not_get_it():
    world = World()
    join(world, "alice")
    world.restart(Config())
    alice = join(world, "alice", tags=["admin"])
    assert signed_tags(world, "alice") == []
    assert "does not have the tag admin" in alice.got(control.Beat)[-1].warning


def test_an_ephemeral_peer_returns_from_an_eviction_with_the_tags_that_it_last_had():
    world = World(Config())
    token = world.token(tags=["web", "ops"], ephemeral=True)
    alice = join(world, "alice", secret=token.secret)
    tag(world, "alice", remove=["ops"])
    alice.drop()
    world.run(limits.EPHEMERAL_EVICTION_SWEEPS + 3)
    assert not world.core.overlay.places
    certificate = alice.got(control.Welcome)[0].certificate
    join(world, "alice", secret=token.secret, certificate=certificate, tags=["ops"])
    assert signed_tags(world, "alice") == ["web"]


def test_an_offline_member_is_tagged_and_every_old_record_of_it_is_overruled():
    world = World()
    alice, bob = join(world, "alice", tags=["ops"]), join(world, "bob")
    old = world.record("alice")
    alice.send(control.Leave())
    world.run(1)
    tag(world, "alice", ["web"], ["ops"])
    signed = bob.got(control.Revoke)[-1].revocations
    ((key, epoch, tags),) = world.open(Revocations, signed).retagged
    assert (key, tags) == (old.session_key, ["web"])
    join(world, "alice", tags=["ops"])
    new = world.record("alice")
    assert (old.epoch < epoch <= new.epoch, new.tags) == (True, ["web"])


def test_tags_return_to_a_place_that_the_first_release_has_rewritten():
    world = World()
    join(world, "alice", tags=["web"])
    place = msgpack.unpackb(world.store["place/alice"])
    del place["tags"]
    world.store["place/alice"] = msgpack.packb(place)
    world.restart()
    world.run(0.1)
    assert signed_tags(world, "alice") == ["web"]


def test_the_limits_on_tags_and_on_watches():
    world = World()
    alice = join(world, "alice", tags=[f"t{number}" for number in range(peer_limits.MAX_TAGS)])
    with pytest.raises(CacdError, match="can have 16 tags, and alice would have 17"):
        tag(world, "alice", ["more"])
    for number in range(peer_limits.MAX_ROSTERS):
        alice.send(control.Watch(number=number, selector=""))
    assert not alice.closed
    alice.send(control.Watch(number=peer_limits.MAX_ROSTERS, selector=""))
    assert alice.closed


def test_a_watcher_that_does_not_ask_again_is_sent_nothing_and_then_the_latest():
    world = World()
    watcher = join(world, "watcher")
    watcher.send(watch := control.Watch(number=1, selector=""))
    for number in range(5):
        tag(world, "watcher", [f"v{number + 1}"], [f"v{number}"])
    assert len(watcher.got(control.Members)) == 1
    watcher.send(watch)
    world.run(1.1)
    ((name, tags, *_),) = msgpack.unpackb(watcher.got(control.Members)[1].entries)
    assert (name, tags) == ("watcher", ["v5"])


def test_many_changes_share_a_list_and_only_a_removal_stays_in_it():
    world = World()
    peers = [join(world, f"p{number}", tags=["old"]) for number in range(5)]
    tag(world, "p0", remove=["old"])
    for peer in peers:
        tag(world, peer.name, ["new"])
    world.run(limits.RETAG_PAUSE)
    lists = peers[0].got(control.Revoke)
    assert (len(lists), len(world.open(Revocations, lists[-1].revocations).retagged)) == (2, 5)
    world.days_skipped = 1
    tag(world, "p4", ["newer"])
    world.run(limits.RETAG_PAUSE)
    latest = world.open(Revocations, peers[0].got(control.Revoke)[-1].revocations)
    assert [tags for *_, tags in latest.retagged] == [["new"], ["new", "newer", "old"]]

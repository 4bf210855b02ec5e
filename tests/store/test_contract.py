"""What the coordinator relies on, of every kind of store."""

from concurrent.futures import ThreadPoolExecutor
from random import Random

import pytest

from cacd_node.errors import StateError
from tests.coordinator.harness import World
from tests.store.opening import contents, opened


def test_a_new_store_is_empty(location):
    with opened(location) as store:
        assert store.load() == {}


def test_writes_and_deletions_outlast_the_writer(location):
    with opened(location) as store:
        store.commit({"kept'; --": b"1", "deleted": b"2", "empty": b"", "a/é": bytes(range(256))})
        store.commit({"deleted": None, "never there": None, "kept'; --": b"3"})
        store.commit({})
    with opened(location) as store:
        assert store.load() == {"kept'; --": b"3", "empty": b"", "a/é": bytes(range(256))}


def test_a_commit_that_fails_leaves_nothing(location):
    with opened(location) as store:
        store.commit({"kept": b"1"})
        with pytest.raises((StateError, TypeError)):
            store.commit({"kept": b"changed", "unstorable": object()})
    assert contents(location) == {"kept": b"1"}


def test_one_commit_holds_more_than_a_transaction_of_etcd(location):
    rng = Random(0)
    entries = {f"place/{n}": rng.randbytes(200) for n in range(10_000)}
    entries["revoked"] = rng.randbytes(2_000_000)
    with opened(location) as store:
        store.commit({"head": b""})
        store.commit(entries)
        assert contents(location) == {"head": b"", **entries}
        store.commit(dict.fromkeys(entries))
    assert contents(location) == {"head": b""}


def test_it_agrees_with_a_dict_from_writer_to_writer(location):
    rng, expected = Random(1), {}
    for _ in range(3):
        with opened(location) as store:
            assert store.load() == expected
            for _ in range(70):
                values = [None, b"", rng.randbytes(30), rng.randbytes(20_000)]
                changes = {f"k{rng.randrange(30)}": rng.choice(values) for _ in range(3)}
                store.commit(changes)
                expected = {k: v for k, v in (expected | changes).items() if v is not None}
    assert contents(location) == expected


def test_a_reader_sees_whole_commits_while_they_are_made(location):
    def everything(number):
        return {f"k{n}": bytes([number]) * 10_000 for n in range(60)}

    seen = set()
    with opened(location) as store, ThreadPoolExecutor(1) as pool:
        store.commit(everything(0))
        while len(seen) < 5:
            writing = pool.submit(store.commit, everything(len(seen) + 1))
            while not writing.done():
                assert len(set(contents(location).values())) == 1
            writing.result()
            seen.add(contents(location)["k0"])


def test_there_is_one_writer_at_a_time(location):
    with opened(location), pytest.raises(StateError, match=r"in use|the leader is a test"):
        opened(location).__enter__()


def test_a_coordinator_resumes_from_it(location):
    world = World()
    world.populate(3)
    with opened(location) as store:
        store.commit(world.store)
    with opened(location) as store:
        resumed = World(store=store.load())
    assert resumed.core.authority.fingerprint == world.core.authority.fingerprint
    assert resumed.core.overlay.places == world.core.overlay.places != {}

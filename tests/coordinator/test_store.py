import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from cacd_bootstrap.core.coordinator import Policy
from cacd_bootstrap.core.replanning import PlanInputs
from cacd_bootstrap.store.sqlite import SqliteStore
from cacd_node.errors import StateError
from tests.coordinator.harness import World


@pytest.fixture
def path(tmp_path):
    """A store in format 1."""
    path = tmp_path / "state.sqlite"
    execute(path, Path(__file__).with_name("store_v1.sql").read_text())
    return path


def execute(path, script):
    with closing(sqlite3.connect(path)) as database:
        database.executescript(script)


def load(path):
    with closing(SqliteStore(path)) as store:
        return store.load()


def test_format_1_is_still_read(path):
    world = World(Policy(inputs=PlanInputs(b"demand", {"alice"})), load(path))
    assert world.core.authority.fingerprint.hex().startswith("286a42ec45679892")
    assert world.core.settled
    assert world.core.overlay.direct == {("alice", "bob")}
    alice = world.join("alice").assignment
    assert (alice.epoch, alice.layout, alice.segment) == (2, 2, (2538984641, 187649984473771))
    assert alice.neighbours[0].address == ("bob.example", 7000)
    secret = bytes.fromhex("7bd5d47e446fcec2a3d811736110e578cccea6")
    assert world.join("carol", secret=secret).name == "carol"
    assert "revoked" in world.join("eve", secret=secret).refusal.reason
    assert world.core.matrix.rows() == [("alice", 0.5, {"bob": 8})]


def test_a_commit_is_all_or_nothing(tmp_path):
    with closing(SqliteStore(tmp_path / "new")) as store:
        store.commit({"kept'; --": b"1", "deleted": b"2", "empty": b""})
        store.commit({"deleted": None, "never there": None})
        with pytest.raises(StateError):
            store.commit({"kept'; --": b"changed", "unstorable": object()})
    assert load(tmp_path / "new") == {"kept'; --": b"1", "empty": b""}


def test_a_later_format_is_refused_and_left_alone(path):
    execute(path, "PRAGMA user_version = 2")
    before = path.read_bytes()
    with pytest.raises(StateError, match="later release"):
        load(path)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: b"not a database" * 100,
        lambda content: content[: len(content) // 2],
        lambda content: content[: len(content) // 2].ljust(len(content), b"\0"),
    ],
)
def test_a_damaged_file_is_an_error(path, damage):
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(StateError, match="is damaged"):
        load(path)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        ("DELETE FROM entries WHERE key = 'authority'", "authority"),
        ("DELETE FROM entries WHERE key = 'head'", "epoch"),
        ("DELETE FROM entries WHERE key = 'place/bob'", "tile"),
        ("DELETE FROM entries WHERE key = 'name/bob'", "never admitted"),
        ("UPDATE entries SET value = X'c1' WHERE key = 'head'", "cannot be read"),
        ("UPDATE entries SET value = 'text' WHERE key = 'place/bob'", "cannot be read"),
        ("INSERT INTO entries VALUES ('token/surprise', X'')", "cannot be read"),
        ("DELETE FROM entries; INSERT INTO entries VALUES ('surprise', X'')", "authority"),
    ],
)
def test_damaged_entries_are_an_error(path, damage, cause):
    execute(path, damage)
    with pytest.raises(StateError, match=cause):
        World(store=load(path))


def test_a_changed_key_never_becomes_a_new_authority(path):
    stored = load(path)
    seed = World(store=stored).core.authority.seed
    stored["authority"] = stored["authority"].replace(seed, bytes(32))
    with pytest.raises(StateError, match="authority"):
        World(store=stored)

"""Other programs that read, copy and lock the coordinator's file."""

import asyncio
import shutil
import sqlite3
import subprocess
from contextlib import closing

import pytest

from cacd_bootstrap import limits
from cacd_bootstrap.files import DATABASE_FILE
from cacd_bootstrap.store.sqlite import SqliteStore
from tests.needs import need_namespaces
from tests.peer.cluster import until
from tests.store.opening import contents
from tests.tools.running import SCRIPTS


@pytest.fixture
def cluster(bare_cluster):
    bare_cluster.start_coordinator("--open")
    return bare_cluster


def operator(cluster, script):
    database = sqlite3.connect(cluster.coordinator.folder / DATABASE_FILE, isolation_level=None)
    for statement in script.split(";"):
        database.execute(statement).fetchone()
    return cluster.stack.enter_context(closing(database))


def has_place(entries, name):
    return f"place/{name}" in entries


async def test_an_open_read_holds_up_no_join_and_no_restart(cluster):
    operator(cluster, "BEGIN; SELECT * FROM entries")
    await cluster.process("alice").ready()
    cluster.kill_coordinator()
    cluster.restart_coordinator("--open")
    await (await cluster.node("bob")).send("alice", "hello")
    assert has_place(contents(cluster.coordinator.folder), "alice")
    assert "locked" not in cluster.coordinator.log


async def test_a_lock_is_reported_and_waited_out(cluster):
    alice, bob = await cluster.nodes("alice", "bob")
    lock, coordinator = operator(cluster, "BEGIN EXCLUSIVE"), cluster.coordinator
    carol = cluster.process("carol")
    await until(lambda: "another program has locked" in coordinator.log)
    status, answer = await asyncio.to_thread(coordinator.call, "peers")
    assert (status, f"has locked {coordinator.folder}" in answer["error"]) == (503, True)
    await alice.send("bob", "meanwhile")
    lock.execute("ROLLBACK")
    await carol.ready()
    await bob.send("carol", "hello")
    assert coordinator.process.poll() is None
    assert "evicted" not in coordinator.log


async def test_a_short_lock_only_delays_a_call(cluster):
    lock = operator(cluster, "BEGIN IMMEDIATE")
    asyncio.get_running_loop().call_later(1, lock.execute, "ROLLBACK")
    status, _ = await asyncio.to_thread(cluster.coordinator.call, "tokens", "POST")
    assert (status in (200, 201), lock.in_transaction) == (True, False)


async def test_the_file_alone_is_the_whole_state_even_on_a_read_only_mount(cluster, tmp_path):
    need_namespaces("mount")
    await cluster.process("alice").ready()
    cluster.kill_coordinator()
    (snapshot := tmp_path / "snapshot?#").mkdir()
    shutil.copy(cluster.coordinator.folder / DATABASE_FILE, snapshot)
    script = 'mount --bind -o ro "$0" "$0" && "$1" store backup "$2" --state-dir "$0"'
    words = ["sh", "-c", script, snapshot, SCRIPTS / "cacd", backup := tmp_path / "backup.sqlite"]
    await asyncio.to_thread(subprocess.run, ["unshare", "--mount", *words], check=True)
    assert has_place(contents(backup), "alice")


def test_a_log_that_a_reader_pins_is_reported_and_never_passes_to_a_new_file(
    tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(limits, "SQLITE_LOG_PAGES", 10)
    file, log = tmp_path / DATABASE_FILE, tmp_path / f"{DATABASE_FILE}-wal"
    with closing(SqliteStore(file, serves=True)) as store, closing(sqlite3.connect(file)) as reader:
        reader.execute("BEGIN")
        reader.execute("SELECT * FROM entries").fetchall()
        for size in (100_000, 200_000):
            store.commit({"large": bytes(size)})
        assert caplog.text.count("another program keeps a read of it open") == 1
        stale = log.read_bytes()
        reader.rollback()
        store.commit({"small": b""})
        assert log.stat().st_size == 0
    file.unlink()
    log.write_bytes(stale)
    with closing(SqliteStore(file, serves=True)) as store:
        assert store.load() == {}


async def test_a_clean_stop_leaves_the_file_as_the_first_release_expects_it(cluster):
    assert await asyncio.to_thread(cluster.coordinator.stop) == 0
    assert operator(cluster, "SELECT 1").execute("PRAGMA journal_mode").fetchone() == ("delete",)


def test_a_large_commit_takes_few_statements(tmp_path):
    entries = {f"place/{number}": b"%d" % number for number in range(3000)}
    with closing(SqliteStore(tmp_path / "state")) as store:
        store.commit(entries)
        statements = []
        store._database.set_trace_callback(statements.append)
        store.commit(dict.fromkeys(list(entries)[:2000]) | dict.fromkeys("abc", b"new"))
        assert len(statements) < 12
        assert store.load() == dict(list(entries.items())[2000:]) | dict.fromkeys("abc", b"new")

import asyncio
import json
import pickle
import socket
import sqlite3
import subprocess
import sys
from contextlib import ExitStack, closing, suppress
from functools import partial

import psutil
import pytest

from cacd_bootstrap import limits
from cacd_bootstrap.files import ADMIN_TOKEN_FILE, DATABASE_FILE, ENDPOINTS_FILE
from cacd_bootstrap.planning.planner import PlanOptions
from cacd_bootstrap.planning.snapshot import Snapshot
from cacd_bootstrap.runtime.pieces import Assembly, pieces_of
from cacd_bootstrap.runtime.planner import PlanFailed, Planner
from cacd_node.limits import MAX_FRAME_TO_COORDINATOR
from cacd_node.overlay.layout import Layout
from cacd_node.overlay.ring import RING, Segment
from cacd_node.process.running import allow_many_sockets
from cacd_node.trust.certificates import COORDINATOR_NAME, fingerprint, shown
from cacd_node.trust.tokens import Token
from cacd_node.wire import control
from cacd_node.wire.framing import LENGTH
from tests.coordinator.harness import join_message
from tests.coordinator.process import PATIENCE, Daemon, command, wait_for

SNAPSHOT = Snapshot([("a", Segment(0, RING), 0, False, [])], [], [], PlanOptions())


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "state"


@pytest.fixture
def start(folder):
    with ExitStack() as stack:
        yield partial(Daemon, stack, folder)


def failure(folder, *flags):
    result = subprocess.run(command(folder, *flags), capture_output=True, text=True, timeout=60)
    assert result.returncode != 0
    (line,) = result.stderr.splitlines()
    return line


def test_a_peer_joins_with_a_token_and_leaves(start, folder):
    daemon = start()
    assert "token" in daemon.join("alice").next(control.Refusal).reason
    text = daemon.call("tokens", "POST")[1]["token"]
    alice = daemon.join("alice", secret=Token.parse(text).secret)
    assert alice.anchor.fingerprint == Token.parse(text).pin
    assert alice.anchor.issued(alice.tls.getpeercert(binary_form=True), COORDINATOR_NAME)
    assert alice.anchor.issued(alice.next(control.Welcome).certificate, "alice")
    segment = alice.assignment().segment
    assert segment.length == RING
    listed = {"name": "alice", "state": "up", "degree": 0, "address": "127.0.0.1:7000"}
    listed |= {"release": "0.1.0", "features": []}  # The test's join names neither.
    listed |= {"zone": "zone-0", "role": "relay", "trouble": None, "tags": [], "last_seen": None}
    listed["codeword"] = str(segment.codeword)
    listed["fingerprint"] = shown(fingerprint(join_message(alice.greeting, "alice").key))
    overlay = {"epoch": 1, "fingerprint": shown(alice.anchor.fingerprint)}
    assert daemon.call("peers") == (
        200,
        overlay | {"peers": [listed], "offline": 0, "warnings": []},
    )
    assert [path.name for path in folder.iterdir() if path.stat().st_mode & 0o077] == []

    alice.send(control.Leave())
    alice.next(control.Farewell)
    assert alice.receive() is None
    daemon.connect()
    daemon.dial()
    assert daemon.stop() == 0
    assert not (folder / ENDPOINTS_FILE).exists()
    assert "cacd token create" in daemon.log
    assert text not in daemon.log
    assert "Traceback" not in daemon.log


def test_the_admin_api_answers_mistakes_in_json(start):
    daemon = start()
    for path, method, token, status in [
        ("peers", "GET", "wrong", 401),
        ("tokens", "POST", "caf\xe9", 401),
        ("nothing", "GET", "wrong", 401),
        ("nothing", "GET", None, 404),
        ("tokens", "PUT", None, 405),
    ]:
        answered, body = daemon.call(path, method, token)
        assert (answered, list(body)) == (status, ["error"])


def test_a_killed_coordinator_returns_with_all_that_it_published(start):
    daemon = start()
    secret = Token.parse(daemon.call("tokens", "POST")[1]["token"]).secret
    alice = daemon.join("alice", secret=secret)
    before = alice.assignment()
    daemon.process.kill()
    daemon.process.wait()

    daemon = start()
    again = daemon.join("alice")
    assert again.greeting.authority == alice.greeting.authority
    assert again.assignment() == before
    assert daemon.join("bob", secret=secret).assignment().epoch == before.epoch + 1


def test_what_cannot_be_saved_is_never_sent(start, folder):
    daemon = start("--open")
    with closing(sqlite3.connect(folder / DATABASE_FILE)) as database:
        database.execute("DROP TABLE entries")
    with suppress(ConnectionResetError):
        assert daemon.join("alice").receive() is None
    assert daemon.process.wait(PATIENCE) == 1
    assert daemon.log.splitlines()[-1].startswith("cacd-bootstrap: cannot write")
    assert "Traceback" not in daemon.log


def test_demand_is_planned_in_the_background_and_staged(start, tmp_path):
    (tmp_path / "demand.csv").write_text("src,dst,weight\nAlice,Bob,6\nCarol,Bob,1\nBob,Alice,1\n")
    as_the_paper = ("--profile", "paper", "--routing", "paper")
    daemon = start("--open", "--demand", tmp_path / "demand.csv", *as_the_paper)
    peers = [daemon.join(name) for name in ("alice", "bob", "carol")]
    staged = [peer.assignment(staged=True) for peer in peers]
    assert (staged[1].length, staged[1].routing) == (pytest.approx(RING * 7 / 8), "paper")
    for peer in peers:
        peer.send(control.Staged(epoch=staged[0].epoch))
    assert {peer.next(control.Switch).epoch for peer in peers} == {staged[0].layout}
    topology = daemon.call("topology")[1]
    assert (topology["settled"], topology["layout"]) == (True, staged[0].layout)
    assert {peer["start"] for peer in topology["peers"]} == {each.start for each in staged}
    assert psutil.Process(daemon.process.pid).children() == []


def test_garbage_and_idle_connections_keep_no_peer_out(start):
    allow_many_sockets()
    daemon = start("--open")
    daemon.dial().sendall(b"GET / HTTP/1.1\r\n\r\n")
    oversized = daemon.connect()
    oversized.tls.sendall(LENGTH.pack(MAX_FRAME_TO_COORDINATOR + 1))
    with suppress(ConnectionResetError):
        assert oversized.receive() is None
    for _ in range(limits.MAX_HANDSHAKES + 200):
        daemon.dial()
    assert daemon.join("alice").assignment().name == "alice"
    assert psutil.Process(daemon.process.pid).num_fds() < limits.MAX_HANDSHAKES + 50
    assert daemon.stop() == 0
    assert "Traceback" not in daemon.log


def test_a_folder_or_a_port_in_use_is_one_line(start, folder, tmp_path):
    daemon = start()
    assert "is in use by process" in failure(folder)
    assert json.loads((folder / ENDPOINTS_FILE).read_text()) == daemon.endpoints
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        assert f"cannot listen on {address}" in failure(tmp_path / "other", "--http", address)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--listen", "127.0.0.1:99999"], "--listen: the port"),
        (["--routing", "scenic"], "--routing"),
        (["--demand", "no-such-file.csv"], "no-such-file.csv"),
        (["--columns", "src,dst"], "--demand"),
    ],
)
def test_a_bad_flag_is_one_line(folder, flags, cause):
    assert cause in failure(folder, *flags)


@pytest.mark.parametrize("name", [DATABASE_FILE, ADMIN_TOKEN_FILE])
def test_an_emptied_state_file_stops_the_start(folder, name):
    folder.mkdir()
    (folder / name).touch()
    assert name in failure(folder)


def test_the_planner_ends_when_its_pipe_from_the_coordinator_does():
    never_finishing = (
        "import threading, cacd_bootstrap.runtime.plan_worker as worker\n"
        "worker.decide = lambda *_: threading.Event().wait()\n"
        "worker.main()"
    )
    job = pickle.dumps(None) + b"".join(pieces_of(SNAPSHOT))
    ended = subprocess.run(
        [sys.executable, "-c", never_finishing], input=job, capture_output=True, timeout=PATIENCE
    )
    assert (ended.returncode, ended.stdout, ended.stderr) == (1, b"", b"")


def test_a_planner_with_nobody_to_answer_ends_quietly():
    worker = [sys.executable, "-m", "cacd_bootstrap.runtime.plan_worker"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(worker, bufsize=0, **pipes) as process:
        process.stdout.close()
        process.stdin.write(pickle.dumps(None) + b"".join(pieces_of(SNAPSHOT)))
        assert process.stderr.read() == b""


async def test_a_planner_that_is_killed_or_cancelled_leaves_no_process():
    before = set(psutil.Process().children())

    async def started():
        planning = asyncio.create_task(Planner(None, PlanOptions()).decide(SNAPSHOT))
        found = await asyncio.to_thread(wait_for, lambda: set(psutil.Process().children()) - before)
        return planning, found.pop()

    planning, worker = await started()
    worker.kill()
    with pytest.raises(PlanFailed, match="status -9"):
        await planning
    planning, worker = await started()
    planning.cancel()
    with pytest.raises(asyncio.CancelledError):
        await planning
    assert not worker.is_running()


def test_a_large_value_arrives_whole_in_small_pieces():
    layout = Layout.from_weights([f"p{number}" for number in range(1000)], [1] * 1000, 0)
    first, *rest, last = (it[LENGTH.size :] for it in pieces_of((layout, iter(range(999)), "x")))
    assembly = Assembly(first)
    for piece in rest:
        assembly.add(piece)
    copy, numbers, text = assembly.value
    assert (vars(copy), numbers, text, last) == (vars(layout), list(range(999)), "x", b"")
    assert max(map(len, [first, *rest])) < len(pickle.dumps(layout)) / 4

import os
import pty
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from subprocess import PIPE

import psutil
import pytest

from tests.tools.running import PATIENCE, environment, json_of, output_of, started, wait_for


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def child_with(word, testbed):
    (child,) = (each for each in testbed.children if word in each.cmdline())
    return child


@contextmanager
def running_until(word, folder, *flags):
    """A testbed of three peers, in a process group of its own as under a shell."""
    with started(
        *("cacd", "testbed", "--nodes", "3", *flags),
        env=environment(TMPDIR=folder),
        stdout=PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    ) as testbed:
        testbed.lines = []
        while not (testbed.lines and testbed.lines[-1].startswith(word)):
            testbed.lines.append(testbed.stdout.readline())
            assert testbed.lines[-1], testbed.lines
        testbed.children = psutil.Process(testbed.pid).children(recursive=True)
        assert any(folder.iterdir())
        yield testbed


def assert_nothing_left(testbed, folder):
    assert not any(map(is_alive, testbed.children))
    assert not any(folder.iterdir())


@pytest.mark.parametrize("routing", ["greedy", "paper"])
def test_every_message_arrives_once_in_the_predicted_hops(routing, tmp_path):
    flags = ["--nodes", "10", "--duration", "2", "--routing", routing]
    report = json_of("testbed", *flags, TMPDIR=tmp_path, CACD_CONFIG="meant-for-other-daemons")
    assert (report["nodes"], report["routing"]) == (10, routing)
    assert report["delivered"] == report["sent"] > 0
    assert report["duplicates"] == report["misdelivered"] == 0
    assert report["mean_hops"] == pytest.approx(report["predicted_hops"], rel=0.1)
    assert not any(tmp_path.iterdir())


def test_a_demand_file_with_any_names_gives_its_busiest_peers(tmp_path):
    demand = tmp_path / "demand.csv"
    demand.write_text("src,dst,weight\nWeb [1],db/main,9\ndb/main,Web [1],9\nidle,db/main,1\n")
    lines = output_of("testbed", "--demand", demand, "--nodes", "2", "--duration", "0.2").decode()
    report = dict(line.rsplit(maxsplit=1) for line in lines.splitlines())
    assert (report["nodes"], report["H + 2"]) == ("2", "3.00")
    assert report["measured hops"] == report["predicted hops"] == "1.00"


def test_a_terminal_gets_a_progress_bar():
    screen, terminal = pty.openpty()
    flags, shown = ["--nodes", "2", "--duration", "0.2"], b""
    with (
        os.fdopen(screen, "rb", buffering=0) as reader,
        started("cacd", "testbed", *flags, stderr=terminal, env=environment(TERM="xterm")) as bed,
    ):
        os.close(terminal)
        with suppress(OSError):  # how Linux ends a terminal's output
            while chunk := reader.read(4096):
                shown += chunk
        assert bed.wait() == 0
    assert b"\x1b[" in shown
    assert b"2 of 2 peers ready" in shown


def test_it_stays_up_with_commands_that_work_when_pasted_and_reports_on_ctrl_c(tmp_path):
    folder = tmp_path / "it's odd"
    folder.mkdir()
    with running_until("traffic", folder) as testbed:
        pasted = [line for line in testbed.lines if line.startswith("  ")]
        outputs = [subprocess.check_output(line, shell=True, timeout=PATIENCE) for line in pasted]
        assert b"hello" in outputs
        os.killpg(testbed.pid, signal.SIGINT)
        assert "predicted hops" in testbed.stdout.read()
        assert testbed.wait() == 0
        assert_nothing_left(testbed, folder)


@pytest.mark.parametrize(
    ("stage", "number"),
    [
        ("starting", signal.SIGINT),
        ("traffic", signal.SIGINT),
        ("linking", signal.SIGTERM),
        ("traffic", signal.SIGHUP),
    ],
)
def test_a_signal_ends_it_quietly_with_nothing_left(stage, number, tmp_path):
    with running_until(stage, tmp_path, "--duration", "600") as testbed:
        os.killpg(testbed.pid, number)
        assert testbed.wait(PATIENCE) == 128 + number
        assert_nothing_left(testbed, tmp_path)
        assert all(line.startswith(("starting", "linking", "traffic")) for line in testbed.stdout)


def test_nothing_outlives_kill_9(tmp_path):
    with running_until("traffic", tmp_path) as testbed:
        assert len(testbed.children) >= 4
        os.killpg(testbed.pid, signal.SIGKILL)
        wait_for(lambda: not any(map(is_alive, testbed.children)))
        assert not any(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux ties children to their parent")
def test_no_daemon_outlives_kill_9_of_the_janitor_too(tmp_path):
    with running_until("traffic", tmp_path) as testbed:
        child_with("cacd_tools.testbed.janitor", testbed).kill()
        testbed.kill()
        wait_for(lambda: not any(map(is_alive, testbed.children)))


def test_a_peer_that_dies_fails_the_run_and_is_quoted(tmp_path):
    with running_until("traffic", tmp_path) as testbed:
        (log,) = tmp_path.glob("*/peers/peer-02/log")
        with log.open() as lines:
            child_with("peer-02", testbed).kill()
            assert testbed.wait(PATIENCE) == 1
            last = lines.readlines()[-1]
        assert testbed.stdout.read() == (
            f"cacd: peer peer-02 was killed by signal 9; its last log line: {last}"
        )
        assert_nothing_left(testbed, tmp_path)

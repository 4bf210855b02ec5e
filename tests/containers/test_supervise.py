"""A container's two processes, when either ends or a signal comes. This needs no Docker."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from tests.containers.project import PATIENCE, ROOT, until
from tests.needs import need_program


@pytest.fixture
def supervised(tmp_path):
    """The real generator, beside a real peer that waits for a coordinator."""
    shells = []

    def start(rate):
        script = "source supervise.sh; supervise traffic.py cacd-node --bootstrap 127.0.0.1:1"
        path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        shell = psutil.Popen(
            [need_program("bash", "docker"), "-c", script],
            cwd=ROOT / "deploy/docker",
            env={"PATH": path, "CACD_STATE_DIR": str(tmp_path), "TRAFFIC_RATE": rate},
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        shells.append(shell)
        return shell

    yield start
    for shell in shells:
        with shell, suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)


def child(shell, program):
    for process in shell.children():
        with suppress(psutil.NoSuchProcess):
            if program in (Path(word).name for word in process.cmdline()[:2]):
                return process
    return None


def both(shell):
    return [until(lambda p=p: child(shell, p), p) for p in ("cacd-node", "traffic.py")]


def ending(shell):
    """Its output ends only when both children have ended too."""
    _, log = shell.communicate(timeout=PATIENCE)
    return shell.returncode, log


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_ends_both_cleanly(supervised, number):
    shell = supervised("1")
    both(shell)
    shell.send_signal(number)
    assert ending(shell)[0] == 0


def test_a_crash_of_the_daemon_ends_all_with_its_status(supervised):
    shell = supervised("1")
    daemon, _ = both(shell)
    daemon.kill()
    assert ending(shell)[0] == 128 + signal.SIGKILL


def test_a_crashed_helper_is_replaced_and_the_daemon_stays(supervised):
    shell = supervised("1")
    daemon, helper = both(shell)
    helper.kill()
    until(lambda: child(shell, "traffic.py") not in (None, helper), "another generator")
    assert child(shell, "cacd-node") == daemon


def test_a_rate_of_zero_leaves_only_the_daemon(supervised, tmp_path):
    shell = supervised("0")
    until((tmp_path / "node.sock").exists, "the daemon")
    until(lambda: shell.children() == [child(shell, "cacd-node")], "the generator to go")
    shell.terminate()
    status, log = ending(shell)
    assert status == 0
    assert "traffic.py" not in log


@pytest.mark.parametrize("rate", ["fast", "-1", "nan", "1e9"])
def test_a_bad_rate_ends_all_and_is_named(supervised, rate):
    status, log = ending(supervised(rate))
    assert status == 2
    assert f"TRAFFIC_RATE is '{rate}'" in log

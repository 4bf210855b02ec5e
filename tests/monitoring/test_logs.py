"""Logs as text, as JSON, and as the journal takes them."""

import json
import os
import subprocess
import sys
from datetime import datetime, timedelta

import pytest

from cacd_node.wire.framing import LENGTH, pack
from tests.peer.cluster import until
from tests.tools.running import cacd

HOSTILE = 'x"}\n<0>2030-01-01 00:00:00,000 INFO forged\r\x1b[2J\u2028\x7f%s\\'
TROUBLED = """
import logging, sys, warnings
from cacd_node.process.logs import log_to_stderr

log_to_stderr("info", sys.argv[1])
logging.debug("unseen")
logging.info("%s", sys.argv[2])
warnings.warn(sys.argv[2])
raise RuntimeError(sys.argv[2])
"""


def lines_logged(folder, style, journal=None):
    """`journal` is the file that systemd would say it has connected to the journal."""
    log, env = folder / "log", dict(os.environ, JOURNAL_STREAM="")
    with log.open("w") as stderr:
        if journal:
            env["JOURNAL_STREAM"] = f"{journal.stat().st_dev}:{journal.stat().st_ino}"
        words = [sys.executable, "-c", TROUBLED, style, HOSTILE]
        assert subprocess.run(words, stderr=stderr, env=env).returncode == 1
    lines = log.read_bytes().decode().removesuffix("\n").split("\n")
    assert all(line.isprintable() for line in lines)
    return lines


def test_json_keeps_hostile_text_inside_its_string_even_in_a_crash(tmp_path):
    message, warning, crash = map(json.loads, lines_logged(tmp_path, "json"))
    assert (message["level"], message["message"]) == ("info", HOSTILE)
    assert datetime.fromisoformat(message["time"]).utcoffset() == timedelta(0)
    assert warning["level"] == "warning"
    assert crash["level"] == "critical"
    assert crash["traceback"].endswith(f"RuntimeError: {HOSTILE}")


def test_text_starts_a_line_only_for_an_event(tmp_path):
    lines = lines_logged(tmp_path, "text", journal=tmp_path)  # which is not its standard error
    levels = [line.split()[2] for line in lines if not line.startswith("    ")]
    assert levels == ["INFO", "WARNING", "CRITICAL"]
    assert any("RuntimeError" in line for line in lines)


def test_the_journal_gets_a_level_on_every_line_and_no_time(tmp_path):
    message, warning, *crash = lines_logged(tmp_path, "text", journal=tmp_path / "log")
    assert message.startswith('<6>x"}\\n<0>')
    assert warning.startswith("<4>")
    assert len(crash) > 3
    assert all(line.startswith("<2>") for line in crash)


def test_the_journal_gets_the_level_of_json_too(tmp_path):
    lines = lines_logged(tmp_path, "json", journal=tmp_path / "log")
    levels = [(line[:3], json.loads(line[3:])["level"]) for line in lines]
    assert levels == [("<6>", "info"), ("<4>", "warning"), ("<2>", "critical")]


@pytest.fixture
def cluster(bare_cluster):
    bare_cluster.start_coordinator("--open", "--log-format", "json", "--log-level", "debug")
    return bare_cluster


async def test_both_daemons_write_nothing_but_json_to_the_end(cluster):
    alice = await cluster.process("alice", "--log-format", "json", "--log-level", "debug").ready()
    frame = pack({"version": HOSTILE})
    cluster.coordinator.connect().tls.sendall(LENGTH.pack(len(frame)) + frame)
    await until(lambda: "protocol version" in cluster.coordinator.log)
    revoked = ("--state-dir", cluster.coordinator.folder)
    assert cacd("revoke", "alice", *revoked).returncode == 0
    assert await alice.exit_code() == 1
    assert cluster.coordinator.stop() == 0

    for log in (cluster.coordinator.log, alice.log):
        events = [json.loads(line) for line in log.splitlines()]
        assert all(event.keys() == {"time", "level", "logger", "message"} for event in events)
    assert events[-1]["level"] == "error"
    assert "key has been revoked" in events[-1]["message"]

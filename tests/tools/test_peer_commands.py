import base64
import json
import os
import pty
import signal
import socket
from contextlib import contextmanager
from random import Random
from subprocess import DEVNULL, PIPE

import msgpack
import pytest

from cacd_node import connect, limits
from tests.tools.running import (
    PATIENCE,
    assert_one_line,
    cacd,
    json_of,
    output_of,
    started,
    wait_for,
)


@pytest.fixture
def alice(overlay, request):
    return ["--state-dir", overlay.alice, "--topic", request.node.name]


@pytest.fixture
def bob(overlay, request):
    return ["--state-dir", overlay.bob, "--topic", request.node.name]


@contextmanager
def frozen(process):
    process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        process.send_signal(signal.SIGCONT)


def test_a_message_goes_from_send_to_recv(overlay):
    assert b"1 hop," in output_of("send", "BOB", "héllo", CACD_STATE_DIR=overlay.alice)
    assert json_of("recv", "-n", "1", CACD_STATE_DIR=overlay.bob) == {
        "src": "alice",
        "topic": "",
        "encoding": "utf-8",
        "payload": "héllo",
    }


@pytest.mark.parametrize("size", [0, limits.MAX_PAYLOAD])
def test_a_file_arrives_intact(alice, bob, size):
    content = Random(0).randbytes(size)
    assert json_of("send", "bob", *alice, stdin=content)["hops"] == 1
    assert output_of("recv", "-n", "1", *bob) == content


def test_endless_input_is_refused(alice):
    with (
        open("/dev/zero", "rb") as zeros,  # noqa: PTH123
        started("cacd", "send", "bob", *alice, stdin=zeros, stderr=PIPE) as send,
    ):
        assert send.stderr.read() == b"cacd: standard input is over the payload limit of 16 MiB\n"
        assert send.wait() == 2


def test_recv_leaves_what_it_did_not_print(alice, bob):
    for text in ("one", "two\n", "three"):
        output_of("send", "bob", text, *alice)
    assert output_of("recv", "-n", "2", *bob) == b"one\ntwo\n"
    assert output_of("recv", "-n", "1", *bob) == b"three"


@pytest.mark.parametrize(
    ("end", "code"),
    [
        pytest.param(lambda recv: recv.send_signal(signal.SIGINT), 130, id="Ctrl-C"),
        pytest.param(lambda recv: recv.stdout.close(), 141, id="closed pipe"),
    ],
)
def test_a_waiting_recv_ends_quietly_and_loses_nothing(alice, bob, end, code):
    with started("cacd", "recv", *bob, stdout=PIPE, stderr=PIPE) as recv:
        output_of("send", "bob", "first", *alice)
        assert recv.stdout.readline() == b"first\n"
        end(recv)
        assert (recv.wait(PATIENCE), recv.stderr.read()) == (code, b"")
    output_of("send", "bob", "second", *alice)
    assert output_of("recv", "-n", "1", *bob) == b"second"


def test_a_message_cannot_drive_a_terminal(alice, bob):
    output_of("send", "bob", *alice, stdin=b"[red]\x1b[2J\xff\nbob: forged\n")
    screen, terminal = pty.openpty()
    with (
        os.fdopen(screen, "rb") as shown,
        os.fdopen(terminal, "wb") as stdout,
        started("cacd", "recv", "-n", "1", *bob, stdout=stdout),
    ):
        assert shown.readline().rstrip() == rb"alice: [red]\x1b[2J\xff\nbob: forged"


async def test_json_loses_nothing_of_any_payload(overlay, bob):
    payloads = [b"text", b"\xff", "text", None, {"a": [1.5]}, {1: 2}, [b"x"], float("inf")]
    async with connect(state_dir=overlay.alice) as node:
        for payload in payloads:
            await node.send("bob", payload, topic=bob[-1])
    decoders = {
        "utf-8": str.encode,
        "base64": base64.b64decode,
        "json": lambda value: value,
        "msgpack": lambda text: msgpack.unpackb(base64.b64decode(text), strict_map_key=False),
    }
    lines = output_of("recv", "-n", str(len(payloads)), "--json", *bob).splitlines()
    messages = map(json.loads, lines)
    assert [decoders[each["encoding"]](each["payload"]) for each in messages] == payloads


@pytest.mark.parametrize("command", ["send", "ping", "trace"])
def test_an_unknown_destination_is_named(overlay, command):
    assert_one_line(cacd(command, "nobody", "--state-dir", overlay.alice), 1, "nobody")


def test_ping_stops_by_itself(overlay):
    assert b"4 of 4 answered" in output_of("ping", "bob", "--state-dir", overlay.alice)
    report = json_of("ping", "bob", "-c", "2", "--state-dir", overlay.alice)
    assert [reply["hops"] for reply in report["replies"]] == [1, 1]


def test_ping_fails_when_nothing_answers(overlay):
    with frozen(overlay.processes["bob"]):
        result = cacd("ping", "bob", "-c", "1", "--timeout", "0.1", "--state-dir", overlay.alice)
    wait_for(lambda: cacd("trace", "bob", "--state-dir", overlay.alice).returncode == 0)
    assert_one_line(result, 1, "bob answered no probe")


def test_trace_finds_a_peer_by_name_and_by_codeword(overlay):
    assert output_of("trace", "bob", "--state-dir", overlay.alice).startswith(b"alice -> bob\n")
    codeword = json_of("status", "--state-dir", overlay.bob)["codeword"]
    found = json_of("trace", f"cw:{codeword}", "--state-dir", overlay.alice)
    assert (found["path"], found["codeword"]) == (["alice", "bob"], codeword)


def test_status_shows_the_peer_and_its_links(overlay):
    report = json_of("status", "--state-dir", overlay.bob)
    assert (report["id"], report["ready"], report["coordinator"]) == ("bob", True, "connected")
    assert [(link["peer"], link["up"]) for link in report["links"]] == [("alice", True)]
    lines = output_of("status", "--state-dir", overlay.bob).decode().splitlines()
    rows = [line.split() for line in lines if line]
    assert {("id", "bob"), ("alice", "up")} <= {(row[0], row[-1]) for row in rows}


def test_status_fails_and_says_why_until_the_peer_is_ready(tmp_path):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        flags = ["--bootstrap", f"127.0.0.1:{deaf.getsockname()[1]}", "--listen", "127.0.0.1:0"]
        with started("cacd-node", *flags, "--state-dir", tmp_path, stderr=DEVNULL):
            report = wait_for(lambda: cacd("status", "--json", "--state-dir", tmp_path).stdout)
            assert json.loads(report)["ready"] is False
            assert_one_line(cacd("status", "--state-dir", tmp_path), 1, "not ready")

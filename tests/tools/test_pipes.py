"""`cacd send` and `cacd recv` with files, lines and JSON lines."""

import asyncio
import json
import os
import pty
import signal
from contextlib import ExitStack
from random import Random
from subprocess import DEVNULL, PIPE
from types import SimpleNamespace

import msgpack
import pytest

from cacd_node import (
    DeliveryTimeout,
    InvalidArgument,
    RemoteError,
    connect,
    connect_blocking,
    limits,
)
from cacd_tools.input_lines import Line, payloads_in
from cacd_tools.pipeline import MOST_LINES, Pipeline
from tests.applications.forwarding import Overlay
from tests.tools.running import (
    PATIENCE,
    assert_one_line,
    cacd,
    json_of,
    output_of,
    started,
)


@pytest.fixture
def topic(request):
    return request.node.name[:200]


@pytest.fixture
def send(overlay, topic):
    return ["send", "bob", "--state-dir", overlay.alice, "--topic", topic]


@pytest.fixture
def recv(overlay, topic):
    return ["recv", "--state-dir", overlay.bob, "--topic", topic]


@pytest.fixture
def inbox(overlay, topic):
    """Takes all that Bob has on the test's topic."""
    with (
        connect_blocking(overlay.alice) as alice,
        connect_blocking(overlay.bob) as bob,
    ):

        def take_all():
            alice.post("bob", "the end", topic=topic)
            return list(iter(lambda: bob.recv(topic=topic).payload, "the end"))

        yield take_all


def test_a_named_file_is_one_message(send, inbox, tmp_path):
    (tmp_path / "file").write_bytes(content := Random(0).randbytes(100_000))
    output_of(*send, "--file", tmp_path / "file", stdin=b"not this")
    assert inbox() == [content]


def test_lines_arrive_in_order_and_unchanged(send, inbox, tmp_path):
    lines = [b"", b"\xff\0\r", bytes(200_000), *(b"%d" % number for number in range(3000))]
    (tmp_path / "file").write_bytes(b"\n".join(lines))
    printed = output_of(*send, "--lines", "--file", tmp_path / "file")
    assert printed == b"delivered to bob: 3003 messages\n"
    assert inbox() == lines


def test_no_input_is_no_lines(send):
    assert json_of(*send, "--lines", "--file", os.devnull)["delivered"] == 0


def test_a_line_leaves_at_once_and_ctrl_c_gives_the_account(overlay, send, topic):
    with (
        started("cacd", *send, "--lines", "--json", stdin=PIPE, stdout=PIPE, stderr=PIPE) as sender,
        connect_blocking(overlay.bob) as bob,
    ):
        sender.stdin.write(b"whole\nhalf")
        sender.stdin.flush()
        assert bob.recv(topic=topic).payload == b"whole"
        sender.send_signal(signal.SIGINT)
        assert (sender.wait(PATIENCE), sender.stderr.read()) == (130, b"")
        account = json.load(sender.stdout)
    assert account["delivered"] + len(account["unconfirmed"]) == account["last_line"] == 1


def test_ctrl_c_at_the_prompt_sends_nothing(send, inbox):
    keyboard, terminal = pty.openpty()
    with (
        os.fdopen(keyboard, "wb", 0) as keys,
        os.fdopen(terminal, "rb") as stdin,
        started("cacd", *send, stdin=stdin, stdout=PIPE, stderr=PIPE) as sender,
    ):
        assert b"Ctrl-D" in sender.stderr.readline()
        keys.write(b"second thoughts\n")
        sender.send_signal(signal.SIGINT)
        assert (*sender.communicate(timeout=PATIENCE), sender.returncode) == (b"", b"", 130)
    assert inbox() == []


def test_a_failure_says_which_lines_arrived(send, inbox):
    """Nobody reads, so the inbox fills."""
    lines = [b"%d " % number + bytes(8000) for number in range(1, 4000)]
    result = cacd(*send, "--lines", "--json", "--timeout", "3", stdin=b"\n".join(lines))
    account = json.loads(result.stdout)
    delivered, last = account["delivered"], account["last_line"]
    assert_one_line(result, 1, f"line {delivered + 1}: timed out")
    assert account["unconfirmed"] == list(range(delivered + 1, last + 1))
    assert 0 < delivered < last - 1 < delivered + MOST_LINES
    arrived = [int(line.split()[0]) for line in inbox()]
    assert arrived[:delivered] == list(range(1, delivered + 1))
    assert set(arrived[delivered:]) <= set(account["unconfirmed"])


@pytest.mark.parametrize(("first_arrives", "named"), [(False, 1), (True, 2)])
async def test_the_earliest_failure_is_named_when_a_later_line_fails_sooner(first_arrives, named):
    second_failed = asyncio.Event()

    class OutOfTurn:
        async def trace(self, dst, timeout):
            return SimpleNamespace(path=[dst])

        async def send(self, dst, payload, topic, timeout):
            if payload == 1:
                await second_failed.wait()
                await asyncio.sleep(0)
                if first_arrives:
                    return
            second_failed.set()
            raise DeliveryTimeout("timed out")

    async def lines():
        for number in (1, 2, 3):
            yield Line(number=number, payload=number, size=1)
            if number == 2:
                await second_failed.wait()

    pipeline = Pipeline("bob", "", 1)
    with pytest.raises(DeliveryTimeout, match=f"line {named}: timed out"):
        await pipeline.run(OutOfTurn(), lines())
    assert (pipeline.unconfirmed[0], pipeline.last_line) == (named, 2)


def test_a_bad_line_is_named_and_only_earlier_ones_are_sent(send, inbox):
    result = cacd(*send, "--json-lines", stdin=b'{"a": [1]}\n\n"text"\r\n{oops}\n5\n')
    assert_one_line(result, 2, "line 4: not JSON, at column 2")
    assert result.stdout == b"delivered to bob: 2 messages\n"
    assert inbox() == [{"a": [1]}, "text"]


def record(encoding, payload):
    return json.dumps({"src": "a", "topic": "", "encoding": encoding, "payload": payload}).encode()


BAD_LINES = {
    "not UTF-8, at byte 2": b'"\xff"',
    "'NaN' is not a finite number": b"NaN",
    "'1e999' is not a finite number": b"[1e999]",
    "msgpack cannot carry": b"%d" % 2**64,
    "nested too deeply": b"[" * 100_000,
    "over the limit of 16 MiB": b'"%s"' % (b"x" * (limits.MAX_PAYLOAD + 1)),
    "'rot13' is unknown": record("rot13", ""),
    "is a string": record("base64", 5),
    "not valid base64": record("base64", "?"),
    "not valid msgpack": record("msgpack", "wQ=="),
    "not valid utf-8": record("utf-8", "\ud800"),
}


@pytest.mark.parametrize("cause", BAD_LINES)
async def test_what_cannot_be_sent_exactly_is_refused(cause, tmp_path):
    (tmp_path / "file").write_bytes(b"1\n" + BAD_LINES[cause])
    with (tmp_path / "file").open() as file, pytest.raises(InvalidArgument) as refusal:
        [line async for line in payloads_in(file.fileno(), as_json=True)]
    assert str(refusal.value).startswith("line 2: ")
    assert cause in str(refusal.value)


def test_an_endless_line_is_refused(send):
    result = cacd(*send, "--lines", "--file", "/dev/zero")
    assert_one_line(result, 2, "line 1: it is over the limit of 16 MiB")


async def test_recv_piped_into_send_carries_any_payload_on(overlay, recv, topic):
    payloads = [
        *(b"", b"a\nb", b"\xff", "", "é\u2028", None, True, 1, 1.0, -0.0, 2**64 - 1, float("nan")),
        *({1: 2}, [b"x"], msgpack.ExtType(5, b"x"), msgpack.Timestamp(1, 2)),
        json.loads(record("base64", "AA==")),
        Random(0).randbytes(limits.MIB),
    ]
    onward = ["send", "alice", "--json-lines", "--state-dir", overlay.bob, "--topic", topic]
    async with connect(overlay.alice) as alice:
        with (
            started("cacd", *recv, "--json", "-n", str(len(payloads)), stdout=PIPE) as receiver,
            started("cacd", *onward, stdin=receiver.stdout, stdout=DEVNULL) as sender,
        ):
            for payload in payloads:
                await alice.send("bob", payload, topic=topic)
                back = await alice.recv(topic=topic, timeout=PATIENCE)
                assert msgpack.packb(back.payload) == msgpack.packb(payload)
            assert (receiver.wait(PATIENCE), sender.wait(PATIENCE)) == (0, 0)


@pytest.mark.parametrize("form", ["json", "pipe", "terminal"])
def test_recv_shows_a_request_and_tells_its_sender(overlay, recv, topic, form):
    reader, writer = pty.openpty() if form == "terminal" else os.pipe()
    flags = ["-n", "1", *(["--json"] if form == "json" else [])]
    with (
        os.fdopen(reader, "rb", 0) as shown,
        os.fdopen(writer, "wb") as stdout,
        started("cacd", *recv, *flags, stdout=stdout, stderr=PIPE) as receiver,
        connect_blocking(overlay.alice) as alice,
    ):
        with pytest.raises(RemoteError, match="does not reply"):
            alice.request("bob", b"well?\n", topic=topic)
        assert receiver.wait(PATIENCE) == 0
        line, notes = shown.readline().rstrip(), receiver.stderr.read()
    if form == "json":
        assert json.loads(line)["request"] is True
    elif form == "pipe":
        assert (line, b"a request from alice" in notes) == (b"well?", True)
    else:
        assert line == b"alice (request): well?"


def test_recv_fails_when_its_daemon_goes(tmp_path):
    with ExitStack() as stack:
        overlay = Overlay(stack, tmp_path)
        overlay.add("solo")
        overlay.await_ready()
        flags = ["--state-dir", tmp_path / "solo"]
        receiver = stack.enter_context(started("cacd", "recv", *flags, stdout=PIPE, stderr=PIPE))
        output_of("send", "solo", "hello", *flags)
        assert receiver.stdout.readline() == b"hello\n"
        overlay.kill("solo")
        overlay.start("solo")
        assert receiver.wait(PATIENCE) == 1
        assert b"lost the daemon" in receiver.stderr.read()

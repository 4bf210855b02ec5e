"""docs/local-socket.md, word by word: a bare client at one end, the Python API at the other."""

import asyncio
import json
import signal
import socket
import sys

import pytest
from msgpack import ExtType, packb, unpackb

from cacd_node import RemoteError
from cacd_node.limits import KIB, MIB
from tests.applications.bare import alice, bob, dial, framed, new_alice, topic
from tests.peer.cluster import freeze
from tests.tools.conftest import examples, overlay
from tests.tools.running import output_of

__all__ = ["alice", "bob", "dial", "examples", "new_alice", "overlay", "topic"]


async def post_all(sender, payloads, topic):
    for payload in payloads:
        await sender.post("alice", payload, topic=topic)
    await sender.flush()


async def test_the_example_sends_and_receives(overlay, examples, bob):
    example = examples / "bare_client.py"

    async def run(*arguments):
        command = [example, overlay.alice / "node.sock", *arguments]
        pipe = asyncio.subprocess.PIPE
        process = await asyncio.create_subprocess_exec(
            sys.executable, *command, stdout=pipe, stderr=pipe
        )
        output, errors = await process.communicate()
        return process.returncode, (output + errors).decode()

    assert await run("send", "bob", "hi") == (0, "bob has it, after 1 hop(s)\n")
    message = await bob.recv()
    assert (message.src, message.payload) == ("alice", "hi")
    await post_all(bob, [{1: "one"}, b"two"], "")
    assert await run("recv") == (0, "bob says {1: 'one'}\n")
    assert await run("recv") == (0, "bob says b'two'\n")
    code, text = await run("send", "nobody", "hi")
    assert (code, text.split(":")[0]) == (1, "UnknownPeer")
    assert "import cacd" not in example.read_text().replace("from ", "import ")


async def test_the_greeting_comes_again_after_the_first_join(bare_cluster, dial):
    bare_cluster.start_coordinator("--open")
    freeze(bare_cluster.coordinator.process)
    carol = bare_cluster.process("carol")
    await carol.shows(lambda status: not status["ready"])
    client = dial(carol.folder)
    assert await client.hear() == ["hello", 1, ""]
    await client.say("send", 1, "carol", "", 0.05, packb(1))
    assert await client.error(1) == "DeliveryTimeout"
    bare_cluster.coordinator.process.send_signal(signal.SIGCONT)
    assert await client.hear() == ["hello", 1, "carol"]


async def test_pipelined_calls_keep_their_order(alice, bob, topic):
    await alice.say("send", 1, "BOB", topic, None, b"\x01")
    await alice.say("send_many", 2, "bob", topic, 30, [packb(2), packb("three")])
    await alice.say("request", 3, "bob", topic, 30.0, packb([4]))
    await alice.say("send", 4, "bob", topic, 30, packb(b"five"))
    messages = [await bob.recv(topic=topic) for _ in range(5)]
    assert [message.payload for message in messages] == [1, 2, "three", [4], b"five"]
    assert [message.expects_reply for message in messages] == [False, False, False, True, False]
    await messages[3].reply({"a": None})
    answers = {call: (word, value) for word, call, value in [await alice.hear() for _ in range(4)]}
    assert answers.pop(3) == ("ok", [packb({"a": None})])
    assert answers.keys() == {1, 2, 4}
    for word, (hops, rtt) in answers.values():
        assert (word, hops, type(rtt)) == ("ok", 1, float)


async def test_trace_and_status(alice, overlay):
    path, rtt, codeword = await alice.ask("trace", 1, "bob", None)
    assert (path, type(rtt)) == (["alice", "bob"], float)
    assert (await alice.ask("trace", 1, f"cw:{codeword}", 30))[0][-1] == "bob"
    printed = json.loads(output_of("status", "--json", "--state-dir", overlay.alice))
    status = await alice.ask("status", 1)
    assert (status.keys(), status["id"]) == (printed.keys(), "alice")


@pytest.mark.parametrize("ending", ["cancel", "disconnect"])
async def test_a_lease_goes_back_to_the_front_until_it_is_taken(new_alice, bob, topic, ending):
    first, second = await new_alice(), await new_alice()
    await post_all(bob, range(3), topic)
    assert await first.ask("recv", 1, topic) == ["bob", packb(0)]
    await first.say("taken", 1)
    assert await first.ask("recv", 1, topic) == ["bob", packb(1)]
    if ending == "cancel":
        await first.say("cancel", 1)
        await first.nothing_more()
    else:
        first.daemon.shutdown(socket.SHUT_WR)
        with pytest.raises(ConnectionResetError):
            await first.hear()
    assert await second.ask("recv_many", 1, topic, 9) == [["bob"] * 2, [packb(1), packb(2)]]


async def test_a_cancelled_call_gets_no_answer_and_no_message(alice, bob, topic):
    await alice.say("recv", 1, topic)
    await alice.say("cancel", 1)
    await alice.say("cancel", 99)
    await alice.say("taken", 99)
    await alice.nothing_more()
    await bob.send("alice", 1, topic=topic)
    assert await alice.ask("recv", 2, topic) == ["bob", packb(1)]


async def test_each_taken_removes_one_message_of_a_lease(alice, bob, topic):
    await post_all(bob, range(5), topic)
    assert await alice.ask("recv_many", 1, topic, 3) == [["bob"] * 3, [b"\0", b"\1", b"\2"]]
    await alice.say("taken", 1)
    await alice.say("taken", 1)
    await alice.say("cancel", 1)
    assert (await alice.ask("recv_many", 2, topic, 9))[1] == [b"\2", b"\3", b"\4"]


@pytest.mark.parametrize(
    ("sizes", "lent"), [([1] * 1030, 1024), ([400 * KIB] * 3, 2), ([2 * MIB, 1], 1)]
)
async def test_a_lease_has_limits(alice, bob, topic, sizes, lent):
    await post_all(bob, map(bytes, sizes), topic)
    assert len((await alice.ask("recv_many", 1, topic, 5000))[1]) == lent
    assert len((await alice.ask("recv_many", 2, topic, 5000))[1]) == len(sizes) - lent


async def test_replying_and_failing(alice, bob, topic):
    asking = asyncio.create_task(bob.request("alice", 21, topic=topic))
    src, payload, request = await alice.ask("recv", 1, topic)
    assert (src, payload) == ("bob", packb(21))
    await alice.say("taken", 1)
    hops, _ = await alice.ask("reply", 2, src, request, 30, packb(42), None)
    assert (hops, (await asking).payload) == (1, 42)

    asking = asyncio.create_task(bob.request("alice", 22, topic=topic))
    [src], [message] = await alice.ask("recv_many", 3, topic, 9)
    request, payload = unpackb(message[1:])
    assert (message[0], payload) == (0xC1, packb(22))
    await alice.say("taken", 3)
    await alice.ask("reply", 4, src, request, None, packb("too big"), "Overflow")
    with pytest.raises(RemoteError, match="too big") as raised:
        await asking
    assert raised.value.kind == "Overflow"


async def test_a_request_that_fails(alice, bob, topic):
    await alice.say("request", 1, "bob", topic, 30, packb(0))
    await (await bob.recv(topic=topic)).fail(ValueError("no zeros"))
    text = "bob raised ValueError: no zeros"
    assert await alice.hear() == ["error", 1, "RemoteError", text, "ValueError"]
    # To itself, so that even a busy host delivers it in time.
    await alice.say("request", 2, "alice", topic, 0.5, packb(0))
    assert await alice.error(2) == "ReplyTimeout"


@pytest.mark.parametrize(
    ("call", "kind"),
    [
        (["dance"], "ProtocolError"),
        (["send", "bob"], "ProtocolError"),
        (["send", "bob", "", 30, "not a binary"], "ProtocolError"),
        (["send", "bob", None, 30, b"\1"], "InvalidArgument"),
        (["send", "bob", "x" * 256, 30, b"\1"], "InvalidArgument"),
        (["send", "bob", "", 0, b"\1"], "InvalidArgument"),
        (["send", "bob", "", 30, b"\xc1"], "InvalidArgument"),
        (["send", "cw:0", "", 30, b"\1"], "InvalidArgument"),
        (["send", "nobody", "", 30, b"\1"], "UnknownPeer"),
        (["send_many", "bob", "", 30, []], "InvalidArgument"),
        (["recv"], "ProtocolError"),
        (["recv_many", "", 0], "ProtocolError"),
        (["listen", "", "bob"], "ProtocolError"),
        (["open", "nobody", ""], "UnknownPeer"),
        (["open", "bob", "nothing listens"], "StreamRefused"),
    ],
    ids=lambda value: repr(value)[:50],
)
async def test_a_bad_call_gets_an_error_and_the_connection_lives(alice, call, kind):
    await alice.say(call[0], 7, *call[1:])
    assert await alice.error(7) == kind
    await alice.nothing_more()


async def test_the_limits_of_payloads(alice, bob, topic):
    await alice.ask("send_many", 1, "bob", topic, 30, [packb(bytes(54))] * 256)
    await alice.say("send_many", 2, "bob", topic, 30, [packb(bytes(54))] * 255 + [packb(bytes(55))])
    assert await alice.error(2) == "PayloadTooLarge"
    await alice.say("send", 3, "bob", topic, 30, packb(bytes(16 * MIB + 1)))
    assert await alice.error(3) == "PayloadTooLarge"
    await alice.ask("send", 4, "bob", topic, 30, packb(bytes(16 * MIB)))
    sizes = [len((await bob.recv(topic=topic)).payload) for _ in range(257)]
    assert sizes == [54] * 256 + [16 * MIB]


@pytest.mark.parametrize(
    "data",
    [
        pytest.param((16_781_317 + 1).to_bytes(4, "big"), id="too long"),
        pytest.param(framed(["send_many", 1, "bob", "", 1, [b"\1"] * 1025]), id="too many items"),
        pytest.param(b"\0\0\0\1\xc1", id="not msgpack"),
        pytest.param(framed("status"), id="no array"),
        pytest.param(framed(["status", "one"]), id="no number"),
        pytest.param(framed(["status", -1]), id="negative number"),
        pytest.param(framed(["status", 1, ExtType(1, b"x")]), id="extension"),
        pytest.param(framed(["stream", 1, "dance", None]), id="unknown word"),
        pytest.param(framed(["stream", 1, "data", "text"]), id="wrong type of value"),
        pytest.param(framed(["recv", 1, "idle"], ["recv", 1, "idle"]), id="number in use"),
    ],
)
async def test_a_malformed_frame_closes_the_connection(alice, data):
    await alice.loop.sock_sendall(alice.daemon, data)
    with pytest.raises(ConnectionResetError):
        await alice.hear()


async def test_one_client_too_many_gets_an_error_for_call_0(dial, overlay):
    # A round trip, after which the daemon has seen the clients of earlier tests go.
    first = dial(overlay.alice)
    await first.hear()
    await first.nothing_more()
    others = []
    for _ in range(255):
        others.append(dial(overlay.alice))
        assert await others[-1].hear() == ["hello", 1, "alice"]
    assert await dial(overlay.alice).error(0) == "DaemonUnavailable"
    # Likewise, so that the next test finds room.
    for other in others:
        other.daemon.close()
    await first.nothing_more()


async def test_calls_fail_once_a_client_has_too_much_under_way(alice, topic):
    for call in range(1, 9):
        await alice.say("request", call, "alice", topic, None, packb(bytes(16 * MIB)))
    await alice.say("status", 9)
    assert await alice.error(9) == "DaemonUnavailable"
    await alice.say("cancel", 8)
    await alice.ask("status", 10)


async def test_a_client_that_does_not_read_is_disconnected(alice, bob, topic):
    await bob.send("alice", bytes(16 * MIB), topic=topic)

    async def borrow_without_reading():
        for call in range(1, 1000):
            await alice.say("recv", call, topic)
            await bob.trace("alice")
            await alice.say("cancel", call)

    with pytest.raises(ConnectionError):
        await borrow_without_reading()


async def test_features_add_to_the_answers_only_once_they_are_named(alice, bob, topic):
    requests = [bob.request("alice", 0, topic=topic, timeout=each) for each in (500, 500, None)]
    asking = asyncio.gather(*requests)
    assert len(await alice.ask("recv", 1, topic)) == 3
    assert len(await alice.ask("recv_many", 2, topic, 1)) == 2
    await bob.send("alice", "plain", topic=topic)
    await alice.say("cancel", 2)
    await alice.say("cancel", 1)

    assert await alice.ask("features", 3, 1 + 2 + 2**40) == 1023
    assert 400 < (await alice.ask("recv", 4, topic))[3] < 506
    left, *others = (await alice.ask("recv_many", 5, topic, 9))[2]
    assert (400 < left < 506, others) == (True, [None, None])
    await alice.say("open", 6, "bob", topic)
    assert (await alice.hear())[4:] == [None, "not_listening"]
    asking.cancel()
    with pytest.raises(asyncio.CancelledError):
        await asking

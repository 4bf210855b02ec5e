"""The API between programs of different releases. Each case covers every pair, both ways."""

from itertools import permutations
from random import Random

import pytest

from tests.compatibility.mixing import Raised

VALUES = [b"", b"\x00\xff", "grüße", -(2**63), 1.5, None, True, [1, [2]], {"a": {1: b"b"}}]
LARGE = Random(0).randbytes(2_500_000)  # more than the window of a channel
STREAMED = LARGE[:1_200_000]  # more than the window of a stream


def pairs(overlay):
    return list(permutations(overlay.programs, 2))


def error_of(program, *call):
    with pytest.raises(Raised) as caught:
        program.call(*call)
    return caught.value.args


def assert_a_request_works(src, dst, value="next"):
    reply = src.call("request", *dst.address, ["echo", value])
    assert reply == (dst.peer, [src.peer, value]), (src, dst)


def send(overlay):
    for src, dst in pairs(overlay):
        for value in VALUES:
            hops = src.call("send", *dst.address, value)
            assert (hops == 0) == (src.peer == dst.peer), (src, dst)
        expected = [(src.peer, dst.topic, value) for value in VALUES]
        assert dst.call("recv", dst.topic, len(VALUES)) == expected, (src, dst)


def post_and_flush(overlay):
    for src, dst in pairs(overlay):
        src.call("post", *dst.address, range(500))
        expected = [(src.peer, dst.topic, number) for number in range(500)]
        assert dst.call("recv", dst.topic, 500) == expected, (src, dst)


def large_message(overlay):
    for src, dst in pairs(overlay):
        src.call("send", *dst.address, LARGE)
        intact = dst.call("recv", dst.topic, 1) == [(src.peer, dst.topic, LARGE)]
        assert intact, (src, dst)


def request(overlay):
    for src, dst in pairs(overlay):
        for value in (VALUES, LARGE[:200_000]):
            assert_a_request_works(src, dst, value)


def failing_request(overlay):
    for src, dst in pairs(overlay):
        name, kind, text = error_of(src, "request", *dst.address, ["fail", "no such order"])
        assert (name, kind) == ("RemoteError", "LookupError"), (src, dst)
        assert "no such order" in text


def request_timeout(overlay):
    # On a loaded host a request may not even arrive in time, which is another error.
    for timeout in (0.5, 2, 8):
        key = f"for {timeout} s"
        for src, dst in pairs(overlay):
            src.call("begin", dst.topic, "request", *dst.address, ["hold", key], timeout)
        errors = {(src, dst): error_of(src, "finish", dst.topic)[0] for src, dst in pairs(overlay)}
        for program in overlay.programs:
            program.call("release", key)
        if "DeliveryTimeout" not in errors.values():
            break
    assert errors == dict.fromkeys(pairs(overlay), "ReplyTimeout")
    for src, dst in pairs(overlay):
        assert_a_request_works(src, dst)


def cancelled_request(overlay):
    for src, dst in pairs(overlay):
        key = f"cancelled by {src}"
        src.call("begin", key, "request", *dst.address, ["hold", key])
        dst.call("holds", key)
        assert src.call("cancel", key), (src, dst)
        dst.call("release", key)  # its reply comes late, and must not answer the next request
        assert_a_request_works(src, dst)


def stream(overlay):
    for src, dst in pairs(overlay):
        greeting, answer = src.call("stream", *dst.address, STREAMED)
        intact = answer == STREAMED[::-1]
        assert (greeting, intact) == (f"hello {src.peer}\n".encode(), True), (src, dst)


def refused_stream(overlay):
    for src, dst in pairs(overlay):
        name, _, text = error_of(src, "stream", dst.peer, f"{dst.topic}/private", b"")
        assert name == "StreamRefused", (src, dst)
        assert f"is not open to {src.peer}" in text
        assert error_of(src, "stream", dst.peer, "unused", b"")[0] == "StreamRefused", (src, dst)


def trace(overlay):
    for src, dst in pairs(overlay):
        path, codeword = src.call("trace", dst.peer)
        assert (path[0], path[-1]) == (src.peer, dst.peer)
        assert codeword == dst.call("status")["codeword"], (src, dst)
        assert src.call("trace", f"cw:{codeword}")[0][-1] == dst.peer


def status(overlay):
    members = {peer["name"]: peer for peer in overlay.admin("peers")["peers"]}
    for program in overlay.programs:
        seen, member = program.call("status"), members[program.peer]
        assert (seen["id"], seen["ready"], seen["coordinator"]) == (program.peer, True, "connected")
        assert (seen["codeword"], len(seen["links"])) == (member["codeword"], member["degree"])
        for link in seen["links"]:
            assert link["address"] == members[link["peer"]]["address"]


def unknown_peer(overlay):
    for program in overlay.programs:
        for method in ("send", "request", "stream"):
            name, _, text = error_of(program, method, "nobody", "topic", b"")
            assert (name, text) == ("UnknownPeer", "no peer is named nobody"), (program, method)


CASES = [
    send,
    post_and_flush,
    large_message,
    request,
    failing_request,
    request_timeout,
    cancelled_request,
    stream,
    refused_stream,
    trace,
    status,
    unknown_peer,
]

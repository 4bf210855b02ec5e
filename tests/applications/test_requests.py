"""Requests and replies, from `Node` and from `connect`."""

import asyncio
import random

import pytest

from cacd_node import (
    InvalidArgument,
    NodeClosed,
    ReceiveTimeout,
    RemoteError,
    ReplyTimeout,
    UnknownPeer,
    limits,
)
from tests.applications.helpers import entries, running
from tests.peer.cluster import until


async def test_a_thousand_concurrent_requests_each_get_their_own_reply(pair):
    alice, bob = pair
    asking = asyncio.gather(*(alice.request("bob", number) for number in range(1000)))
    requests = [await bob.recv() for _ in range(1000)]  # all are in flight at once
    assert [each.payload for each in requests] == list(range(1000))
    random.Random(0).shuffle(requests)
    await asyncio.gather(*(each.reply(-each.payload) for each in requests))
    assert [(reply.src, reply.payload) for reply in await asking] == [
        ("bob", -number) for number in range(1000)
    ]
    assert await entries(alice, "requests") == 0


async def test_a_handler_answers_with_its_result_or_its_exception(pair):
    alice, bob = pair
    largest = random.Random(1).randbytes(limits.MAX_PAYLOAD)

    async def handler(message):
        match message.payload:
            case "raise":
                raise KeyError("no\nsuch" + "!" * 5000)
            case "unpackable":
                return object()
            case "early":
                await message.reply("by hand")
        return message.payload

    async with running(bob.serve(handler, topic="t")):
        with pytest.raises(RemoteError, match=r"^bob raised KeyError: 'no\\nsuch!") as raised:
            await alice.request("bob", "raise", topic="t")
        assert raised.value.kind == "KeyError"
        assert len(str(raised.value)) < 1100
        with pytest.raises(RemoteError, match="InvalidArgument: msgpack cannot carry"):
            await alice.request("bob", "unpackable", topic="t")
        assert (await alice.request("bob", "early", topic="t")).payload == "by hand"
        await alice.send("bob", "no request", topic="t")
        for payload in (None, b"\xc1", largest):
            assert (await alice.request("bob", payload, topic="t")).payload == payload
        assert (await bob.request("bob", 1, topic="t")).payload == 1


async def test_each_way_to_get_no_reply_has_its_own_error(pair):
    alice, bob = pair
    with pytest.raises(UnknownPeer):
        await alice.request("carol", 1)
    await alice.send("bob", "plain")
    with pytest.raises(ReplyTimeout, match="bob got the request"):
        await alice.request("bob", "ignored", timeout=1)
    plain, ignored = await bob.recv(), await bob.recv()
    assert (plain.expects_reply, ignored.expects_reply) == (False, True)
    with pytest.raises(InvalidArgument, match="not sent by request"):
        await plain.reply(1)

    # A late reply is not taken for that of the next request.
    asking = asyncio.create_task(alice.request("bob", "next"))
    following = await bob.recv()
    await ignored.reply("late")
    await following.reply("in time")
    assert (await asking).payload == "in time"
    assert (await alice.status())["counters"]["dropped_late_reply"] == 1
    with pytest.raises(InvalidArgument, match="answered already"):
        await following.reply("again")
    with pytest.raises(ReceiveTimeout):
        await bob.recv(timeout=0.05)

    cancelled, closed = (asyncio.create_task(alice.request("bob", n, timeout=None)) for n in (1, 2))
    await bob.recv(), await bob.recv()
    cancelled.cancel()

    async def one_is_left():
        return await entries(alice, "requests") == 1

    await until(one_is_left)
    await alice.__aexit__(None, None, None)
    with pytest.raises(NodeClosed):
        await closed


async def test_a_server_takes_no_more_than_it_can_handle(pair):
    alice, bob = pair
    busy, go = [], asyncio.Event()

    async def handler(message):
        busy.append(message.payload)
        await go.wait()

    async def seven_wait():
        return len(busy) >= 3 and (await bob.status())["unread"] == 7

    async with running(bob.serve(handler, concurrency=3)):
        asking = asyncio.gather(*(alice.request("bob", number) for number in range(10)))
        await until(seven_wait)
        assert busy == [0, 1, 2]
        go.set()
        await asking
    assert busy == list(range(10))


async def test_large_requests_both_ways_do_not_keep_their_own_replies_out(pair):
    block = bytes(limits.OUTBOX_BYTES // 2)

    async def size(message):
        return len(message.payload)

    alice, bob = pair
    async with running(alice.serve(size)), running(bob.serve(size)):
        calls = [src.request(dst.id, block) for src, dst in (pair, pair[::-1]) for _ in range(6)]
        assert {reply.payload for reply in await asyncio.gather(*calls)} == {len(block)}


async def test_a_script_that_runs_twice_under_one_name_gets_its_reply_twice(cluster):
    async def same(message):
        return message.payload

    bob = await cluster.node("bob")
    async with running(bob.serve(same)):
        for run in range(2):
            alice = await cluster.node("alice")
            assert (await alice.request("bob", run)).payload == run
            await cluster.stop(alice)

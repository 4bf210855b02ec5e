"""The same promises from `Node` and from `connect`."""

import asyncio
import random

import pytest

from cacd_node import (
    DeliveryTimeout,
    InvalidArgument,
    Message,
    NodeClosed,
    PayloadTooLarge,
    UnknownPeer,
    limits,
)


async def test_messages_carry_their_source_topic_and_any_msgpack_value(pair):
    alice, bob = pair
    assert (alice.id, bob.id) == ("alice", "bob")
    for payload in [b"", b"\0\xff", "zß", None, -1.5, {"n": [1, {2: b"x"}]}]:
        receipt = await alice.send("BOB", payload)
        assert receipt.hops == 1
        assert receipt.rtt > 0
        assert await bob.recv() == Message("alice", payload, "")

    await alice.send("bob", 1, topic="news")
    await alice.send("bob", 2)
    assert (await anext(bob)).payload == 2
    assert await bob.recv(topic="news") == Message("alice", 1, "news")

    assert (await alice.send("alice", "note")).hops == 0
    assert (await alice.recv()).payload == "note"


async def test_posts_arrive_once_and_in_order_past_every_queue_limit(pair):
    alice, bob = pair
    count = limits.OUTBOX_MESSAGES + limits.INBOX_MESSAGES + 5000

    async def post_all():
        for number in range(count):
            await alice.post("bob", number)
        await alice.flush()
        await alice.send("bob", "end")

    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(post_all())
        received = [(await bob.recv()).payload for _ in range(count + 1)]
    assert received == [*range(count), "end"]


async def test_the_largest_payload_arrives_whole_and_a_larger_one_is_refused(pair):
    alice, bob = pair
    largest = random.Random(1).randbytes(limits.MAX_PAYLOAD)
    for payload in (b"before", largest, largest[: limits.CHUNK_BYTES], b"after"):
        await alice.post("bob", payload)
    for payload in (b"before", largest, largest[: limits.CHUNK_BYTES], b"after"):
        assert (await bob.recv()).payload == payload
    await alice.flush()
    with pytest.raises(PayloadTooLarge, match="16 MiB"):
        await alice.send("bob", largest + b"!")


async def test_a_codeword_names_its_holder_and_nobody_else(pair):
    alice, bob = pair
    codeword = (await bob.status())["codeword"]
    await alice.send(f"cw:{codeword}", "by codeword")
    assert (await bob.recv()).payload == "by codeword"
    trace = await alice.trace("bob")
    assert (trace.path, trace.codeword) == (["alice", "bob"], codeword)
    with pytest.raises(UnknownPeer, match=f"cw:{codeword}0"):
        await alice.send(f"cw:{codeword}0", "to nobody")


async def test_every_failure_is_a_typed_error_that_names_its_cause(pair):
    alice, bob = pair
    with pytest.raises(UnknownPeer, match="no peer is named carol"):
        await alice.send("carol", b"")
    with pytest.raises(UnknownPeer, match="carol"):
        await alice.trace("carol")
    for call, cause in [
        (alice.send("no name", b""), "not a peer name"),
        (alice.send(7, b""), "not a peer name"),
        (alice.send("cw:012", b""), "not a codeword"),
        (alice.send("bob", object()), "msgpack cannot carry"),
        (alice.post("bob", b"", topic="a\nb"), "not a topic"),
        (alice.post("bob", b"", timeout=float("nan")), "positive number"),
        (alice.recv(topic=None), "not a topic"),
    ]:
        with pytest.raises(InvalidArgument, match=cause):
            await call

    for dst in ("bob", "carol", "carol"):
        await alice.post(dst, b"")
    with pytest.raises(UnknownPeer, match=r"2 of 3 posts failed.*carol"):
        await alice.flush()
    await alice.flush()
    assert (await bob.recv()).src == "alice"


async def test_a_receiver_that_does_not_read_stops_only_that_topic(pair):
    alice, bob = pair
    block, accepted = bytes(limits.MIB), limits.INBOX_BYTES // limits.MIB
    for _ in range(accepted):
        await alice.send("bob", block, topic="unread")
    with pytest.raises(DeliveryTimeout, match="its inbox is full"):
        await alice.send("bob", block, topic="unread", timeout=1)
    await alice.send("bob", "other")
    assert (await bob.recv()).payload == "other"

    await alice.post("bob", "later", topic="unread")
    received = []
    while (payload := (await bob.recv(topic="unread")).payload) != "later":
        received.append(payload)
    assert received in ([block] * accepted, [block] * (accepted + 1))


async def test_cancelled_calls_leave_the_channel_sound(pair):
    alice, bob = pair
    rng, confirmed, received = random.Random(2), [], []

    async def cancelled_soon(call):
        task = asyncio.create_task(call)
        for _ in range(rng.randrange(8)):
            await asyncio.sleep(0)
        task.cancel()
        await asyncio.wait([task])
        return None if task.cancelled() else task.result()

    for number in range(0, 600, 2):
        await cancelled_soon(alice.send("bob", number))
        await alice.send("bob", number + 1)
        confirmed.append(number + 1)
        if message := await cancelled_soon(bob.recv()):
            received.append(message.payload)
    while confirmed[-1] not in received:
        received.append((await bob.recv()).payload)
    assert received == sorted(set(received))
    assert set(confirmed) <= set(received)


async def test_closing_flushes_posts_and_then_ends_every_call(pair):
    alice, bob = pair
    reading = asyncio.create_task(alice.recv())
    await alice.post("bob", "last words")
    await alice.__aexit__(None, None, None)
    assert (await bob.recv()).payload == "last words"
    for call in (reading, alice.send("bob", b""), alice.trace("bob"), alice.recv()):
        with pytest.raises(NodeClosed):
            await call

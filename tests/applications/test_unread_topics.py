"""Topics that nobody reads do not block those that are read."""

import asyncio

import pytest

from cacd_node import DeliveryTimeout, limits
from tests.applications.helpers import running
from tests.peer.cluster import until


async def size(message):
    return len(message.payload)


async def test_a_server_goes_on_beside_as_many_unread_topics_as_the_inbox_takes(pair):
    alice, bob = pair
    async with running(bob.serve(size, topic="live")):
        topics = [f"unread {number}" for number in range(limits.MAX_INBOX_TOPICS)]
        await asyncio.gather(*(alice.send("bob", topic, topic=topic) for topic in topics))
        with pytest.raises(DeliveryTimeout, match="its inbox is full") as raised:
            await alice.send("bob", 0, topic="one too many", timeout=2)
        assert raised.value.code == "inbox_full"

        replies = await asyncio.gather(
            *(
                alice.request("bob", bytes(length), topic="live")
                for length in range(0, 200_000, 999)
            )
        )
        assert [reply.payload for reply in replies] == list(range(0, 200_000, 999))

    # A reader that comes after its message gets it, and so does each of two that wait together.
    readers = asyncio.gather(*(bob.recv(topic="late") for _ in range(2)))
    await alice.send("bob", 1, topic="late"), await alice.send("bob", 2, topic="late")
    assert sorted(message.payload for message in await readers) == [1, 2]
    assert [(await bob.recv(topic=topic)).payload for topic in topics] == topics


async def test_a_large_message_is_read_beside_unread_topics_that_fill_the_inbox(pair):
    alice, bob = pair
    block = bytes(limits.MAX_PAYLOAD)
    for number in range(limits.INBOX_TOTAL_BYTES // len(block)):
        await alice.send("bob", block, topic=f"unread {number}")
    await alice.post("bob", block, topic="live")
    assert (await bob.recv(topic="live", timeout=30)).payload == block


async def test_a_read_topic_loses_no_chunk_while_stalled_ones_hold_all_the_room(
    cluster, monkeypatch
):
    monkeypatch.setattr(limits, "INBOX_TOTAL_BYTES", 1)
    monkeypatch.setattr(limits, "HELD_TOTAL_BYTES", 0)
    alice, bob = await cluster.nodes("alice", "bob")
    await alice.send("bob", "fills the inbox", topic="unread")
    block = bytes(60_000)

    async def read():
        return [(await bob.recv(topic="live")).payload for _ in range(200)]

    reading = asyncio.create_task(read())
    for _ in range(200):
        await alice.post("bob", block, topic="live")
    assert await reading == [block] * 200
    assert "dropped_no_room" not in (await bob.status())["counters"]


async def test_a_sender_whose_outbox_is_full_of_unread_topics_still_reaches_a_server(pair):
    alice, bob = pair
    block, topics = bytes(limits.OUTBOX_BYTES), limits.OUTBOX_TOTAL_BYTES // limits.OUTBOX_BYTES
    for number in range(limits.INBOX_TOTAL_BYTES // len(block)):
        await alice.send("bob", block, topic=f"fills {number}")
    for number in range(topics):
        await alice.post("bob", block, topic=f"waits {number}", timeout=None)

    async def is_full():
        return (await alice.status())["queues"]["outbox"] >= limits.OUTBOX_TOTAL_BYTES

    await until(is_full)
    async with running(bob.serve(size, topic="live")):
        assert (await alice.request("bob", bytes(100_000), topic="live")).payload == 100_000

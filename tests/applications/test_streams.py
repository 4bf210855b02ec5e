"""Byte streams, from `Node` and from `connect`."""

import asyncio
import logging
import random
from hashlib import sha256

import pytest

from cacd_node import ListenError, PeerLost, StreamRefused, StreamReset, UnknownPeer, limits
from tests.applications.helpers import echo, entries
from tests.peer.cluster import until


async def none_left(*peers):
    async def gone():
        return not any([await entries(peer, "streams") for peer in peers])

    await until(gone)


async def test_bytes_cross_whole_in_both_directions_at_once(pair):
    alice, bob = pair

    async def exchange(src, seed):
        rng = random.Random(seed)
        pieces = [rng.randbytes(rng.choice([1, 100, 70_000, 1_000_000])) for _ in range(20)]
        reader, writer = await src.open_stream("bob", topic="echo")
        assert isinstance(reader, asyncio.StreamReader)
        assert isinstance(writer, asyncio.StreamWriter)
        reading = asyncio.create_task(reader.read())
        for piece in pieces:
            writer.write(piece)
            await writer.drain()
        writer.write_eof()
        assert await reading == b"".join(pieces)
        writer.close()
        await writer.wait_closed()

    async with bob.listen(echo, topic="echo"):
        await asyncio.gather(exchange(bob, 9), *(exchange(alice, seed) for seed in range(6)))
    await none_left(alice, bob)

    async def outbox_is_empty():
        return not (await alice.status())["queues"]["outbox"]

    await until(outbox_is_empty)


async def test_after_a_half_close_the_other_direction_goes_on(pair):
    alice, bob = pair

    async def digest(reader, writer):
        writer.write(
            sha256(await reader.read()).digest() + writer.get_extra_info("peername").encode()
        )

    async with bob.listen(digest):
        reader, writer = await alice.open_stream("bob")
        for byte in range(20_000):  # far more writes than may be in flight
            writer.write(bytes([byte % 256]))
        writer.write_eof()
        expected = sha256(bytes(byte % 256 for byte in range(20_000))).digest()
        assert await reader.read() == expected + b"alice"
        writer.close()


async def test_a_reader_that_stalls_stops_its_own_stream_alone(pair):
    alice, bob = pair
    go, total, written = asyncio.Event(), 20 * limits.MIB, 0

    async def late(reader, writer):
        await go.wait()
        writer.write(b"%d" % len(await reader.read()))

    async def flood(writer):
        nonlocal written
        while written < total:
            writer.write(bytes(limits.STREAM_PIECE))
            written += limits.STREAM_PIECE
            await writer.drain()
        writer.write_eof()

    async with bob.listen(late, topic="late"), bob.listen(echo):
        stalled_reader, stalled_writer = await alice.open_stream("bob", topic="late")
        flooding = asyncio.create_task(flood(stalled_writer))
        reader, writer = await alice.open_stream("bob")
        for _ in range(200):
            writer.write(b"ping\n")
            assert await reader.readline() == b"ping\n"
        assert limits.FIRST_STREAM_WINDOW < written < limits.MIB
        go.set()
        await flooding
        assert int(await stalled_reader.read()) == total
        writer.close(), stalled_writer.close()


async def test_a_refusal_says_why(pair):
    alice, bob = pair
    with pytest.raises(StreamRefused, match="nothing listens on 'x'"):
        await alice.open_stream("bob", topic="x")
    with pytest.raises(UnknownPeer):
        await alice.open_stream("carol")
    async with bob.listen(echo, topic="x", allow=["Carol"]):
        with pytest.raises(StreamRefused, match="'x' is not open to alice"):
            await alice.open_stream("bob", topic="x")
        with pytest.raises(ListenError, match="already listens"):
            await bob.listen(echo, topic="x").__aenter__()
    async with bob.listen(echo, topic="x", allow=[]):
        with pytest.raises(StreamRefused, match="not open"):
            await alice.open_stream("bob", topic="x")
    await bob.status()
    with pytest.raises(StreamRefused, match="nothing listens"):
        await alice.open_stream("bob", topic="x")
    await none_left(alice, bob)


async def test_an_end_without_a_close_is_never_taken_for_one(pair, monkeypatch):
    alice, bob = pair
    monkeypatch.setattr(logging.getLogger("cacd.node"), "disabled", True)

    async def faulty(reader, writer):
        raise ValueError("out of order")

    async with bob.listen(faulty):
        with pytest.raises(StreamReset, match="bob reset the stream: ValueError: out of order"):
            await read_all(alice)
    async with bob.listen(echo):
        reader, writer = await alice.open_stream("bob")
        writer.write(b"x")
        await reader.read(1)
    for call in (reader.read(), writer.drain(), writer.wait_closed()):
        with pytest.raises(StreamReset, match="stopped listening"):
            await call

    async with bob.listen(echo):
        reader, writer = await alice.open_stream("bob")
        await alice.__aexit__(None, None, None)
        await none_left(bob)


async def read_all(peer):
    reader, writer = await peer.open_stream("bob")
    try:
        return await reader.read()
    finally:
        writer.close()


async def test_an_early_answer_can_be_read_although_writing_fails(pair):
    alice, bob = pair

    async def curt(reader, writer):
        writer.write(b"too large")

    async with bob.listen(curt):
        reader, writer = await alice.open_stream("bob")
        writer.write(bytes(64 * limits.MIB))
        with pytest.raises(StreamReset, match="closed before all was sent"):
            await writer.drain()
        assert await reader.read() == b"too large"


async def test_leaving_the_block_waits_for_what_a_closed_stream_still_holds(pair):
    alice, bob = pair
    got = asyncio.Queue()

    async def keep(reader, writer):
        got.put_nowait(len(await reader.read()))

    async with bob.listen(keep):
        _, writer = await alice.open_stream("bob")
        writer.write(bytes(10 * limits.MIB))
        writer.close()
        await alice.__aexit__(None, None, None)
        assert await got.get() == 10 * limits.MIB


async def test_a_stream_ends_when_the_other_peer_restarts_or_falls_silent(cluster, monkeypatch):
    monkeypatch.setattr(limits, "STREAM_TICK", 0.1)
    alice, daemon = await cluster.node("alice"), cluster.process("bob")
    bob = await cluster.client(daemon)

    async def listens_again():
        try:
            return await alice.open_stream("bob")
        except (StreamRefused, PeerLost):
            return None

    async with bob.listen(echo):
        reader, writer = await alice.open_stream("bob")
        await daemon.kill()
        daemon = await cluster.process("bob").ready()
        with pytest.raises(StreamReset, match=r"restarted|not answered"):
            await reader.read()

        reader, writer = await until(listens_again)
        writer.write(b"x")
        assert await reader.read(1) == b"x"
        daemon.freeze()
        with pytest.raises(StreamReset, match="bob has not answered"):
            await reader.read()
        daemon.thaw()
        await none_left(alice, bob)


async def test_one_peer_cannot_open_more_than_its_share(cluster, monkeypatch):
    monkeypatch.setattr(limits, "MAX_STREAMS_WITH_ONE_PEER", 3)
    alice, bob = await cluster.nodes("alice", "bob")
    async with bob.listen(echo):
        streams = [await alice.open_stream("bob") for _ in range(3)]
        with pytest.raises(StreamRefused, match="already has 3 streams"):
            await alice.open_stream("bob")
        for _, writer in streams:
            writer.close()
            await writer.wait_closed()
        (await alice.open_stream("bob"))[1].close()

"""Programs that share a daemon: topics, the blocking client, and restarts."""

import asyncio
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from cacd_node import (
    DaemonUnavailable,
    NodeClosed,
    ReceiveTimeout,
    RemoteError,
    StreamReset,
    connect,
    connect_blocking,
    limits,
)
from tests.applications.helpers import echo, running
from tests.peer.cluster import until


@pytest.fixture
async def daemon(cluster):
    return await cluster.process("bob").ready()


async def test_readers_of_one_topic_share_its_messages(cluster, daemon):
    sender, *readers = [await cluster.client(daemon) for _ in range(4)]
    shares = [[] for _ in readers]

    async def read(reader, share):
        while True:
            share.append((await reader.recv(topic="jobs")).payload)
            if len(share) % 10 == 0:
                await asyncio.sleep(0)

    async with running(read(readers[0], shares[0])), running(read(readers[1], shares[1])):
        for number in range(20_000):
            await sender.post("bob", number, topic="jobs")
        await sender.send("bob", "mine", topic="other")
        assert (await readers[2].recv(topic="other")).payload == "mine"
        await until(lambda: sum(map(len, shares)) >= 20_000)
    assert sorted(shares[0] + shares[1]) == list(range(20_000))
    assert min(map(len, shares[:2])) > 0


async def test_what_a_reader_has_borrowed_and_not_read_goes_to_the_next(cluster, daemon):
    quick, other = await cluster.client(daemon), await cluster.client(daemon)
    for number in range(3000):
        await quick.post("bob", number)
    await quick.flush()
    first = [(await quick.recv()).payload for _ in range(1500)]
    assert first == list(range(1500))
    assert sorted([(await other.recv()).payload for _ in range(1500)]) == list(range(1500, 3000))


READ_AND_VANISH = """
import asyncio, os, sys, uvloop
from cacd_node import connect

async def main():
    async with connect(sys.argv[1]) as node:
        for _ in range(700):
            await node.recv()
        os._exit(0)

(uvloop if sys.argv[2] == "uvloop" else asyncio).run(main())
"""


@pytest.mark.parametrize("loop", ["asyncio", "uvloop"])
async def test_a_quick_reader_that_dies_has_taken_exactly_what_it_read(cluster, daemon, loop):
    client = await cluster.client(daemon)
    for number in range(2000):
        await client.post("bob", number)
    await client.flush()
    program = [sys.executable, "-c", READ_AND_VANISH, daemon.folder, loop]
    await asyncio.to_thread(subprocess.run, program, check=True)
    await daemon.shows(lambda status: status["unread"] >= 1300)
    assert [(await client.recv()).payload for _ in range(1300)] == list(range(700, 2000))


async def test_a_server_outlives_a_clean_stop_of_its_daemon(cluster, daemon):
    alice, client = await cluster.node("alice"), await cluster.client(daemon)

    async def same(message):
        return message.payload

    async with running(client.serve(same, topic="same")):
        waiting = asyncio.gather(client.recv(), return_exceptions=True)
        await alice.request("bob", 1, topic="same")
        daemon.process.terminate()
        assert await daemon.exit_code() == 0
        assert [type(each) for each in await waiting] == [DaemonUnavailable]
        await cluster.settled(alice, await cluster.process("bob").ready())
        assert (await alice.request("bob", 2, topic="same")).payload == 2


async def test_both_clients_outlive_their_daemon(cluster, daemon, monkeypatch):
    alice, client = await cluster.node("alice"), await cluster.client(daemon)
    blocking = cluster.stack.enter_context(await asyncio.to_thread(connect_blocking, daemon.folder))

    async def same(message):
        return message.payload

    async with running(client.serve(same, topic="same")), client.listen(echo), alice.listen(echo):
        reader, _ = await client.open_stream("alice")
        in_flight = asyncio.gather(
            client.request("alice", 1),
            asyncio.to_thread(blocking.request, "alice", 2),
            client.recv(),
            reader.read(),
            return_exceptions=True,
        )
        await alice.recv(), await alice.recv()
        await daemon.kill()
        for outcome in await in_flight:
            assert isinstance(outcome, DaemonUnavailable)
            assert "lost the daemon" in str(outcome)
        with pytest.raises(DaemonUnavailable, match="no daemon answers"):
            await client.send("alice", "in vain", timeout=0.3)

        monkeypatch.setattr(limits, "RESTART_TIMEOUT", 60)  # for a loaded machine
        meanwhile = asyncio.gather(
            *(client.send("alice", number) for number in range(50)),
            asyncio.to_thread(blocking.send, "alice", "blocking", topic="b"),
        )
        cluster.process("bob")
        await meanwhile
        assert [(await alice.recv()).payload for _ in range(50)] == list(range(50))
        assert (await alice.request("bob", 7, topic="same")).payload == 7

        async def listens_again():
            with suppress(ConnectionError):
                return await alice.open_stream("bob")

        (await until(listens_again))[1].close()


async def test_the_blocking_client_serves_many_threads(daemon):
    def invert(message):
        return 1 / message.payload

    def use():
        with ThreadPoolExecutor(12) as pool, connect_blocking(daemon.folder) as node:
            assert node.id == node.status()["id"] == "bob"
            servers = [pool.submit(node.serve, invert, topic="t") for _ in range(3)]
            replies = pool.map(lambda n: node.request("bob", n, topic="t").payload, range(1, 200))
            assert list(replies) == [1 / n for n in range(1, 200)]
            with pytest.raises(RemoteError, match="ZeroDivisionError"):
                node.request("bob", 0, topic="t")

            asking = pool.submit(node.request, "bob", "?")
            next(iter(node)).reply("!")
            assert asking.result().payload == "!"
            assert node.trace("bob").path == ["bob"]
            with pytest.raises(ReceiveTimeout):
                node.recv(timeout=0.05)
        for call in (*(server.result for server in servers), node.recv):
            with pytest.raises(NodeClosed):
                call()

    await asyncio.to_thread(use)
    assert "cacd" not in [thread.name for thread in threading.enumerate()]


async def test_a_blocking_stream_is_a_binary_file(daemon):
    content = os.urandom(5 * limits.MIB)

    def answer(stream):
        stream.write(stream.readline().upper() + stream.peer.encode())
        stream.write(stream.read())

    def use():
        with connect_blocking(daemon.folder) as node, node.listen(answer):
            with node.open_stream("bob") as stream:
                stream.write(b"first\n" + content)
                stream.write_eof()
                assert next(stream) == b"FIRST\n"
                assert stream.read(3) == b"bob"
                assert stream.read(len(content) + 1) == content
            stream = node.open_stream("bob")
            stream.abort()
            with pytest.raises(StreamReset):
                stream.read()

    await asyncio.to_thread(use)


FORGETFUL = """
import os, sys
from cacd_node import NodeClosed, connect_blocking

node = connect_blocking(sys.argv[1])
if not (child := os.fork()):
    try:
        node.status()
    except NodeClosed as error:
        sys.exit("fork" not in str(error))
    sys.exit(1)
assert os.waitpid(child, 0)[1] == 0
for number in range(500):
    node.post("bob", number)
"""


async def test_a_script_that_forks_and_never_closes_loses_no_post(daemon):
    await asyncio.to_thread(
        subprocess.run, [sys.executable, "-c", FORGETFUL, daemon.folder], check=True
    )
    async with connect(daemon.folder) as client:
        assert (await client.status())["unread"] == 500

"""Ways in which a message, a request or a stream could be lost, repeated or held up."""

import asyncio
import subprocess
import sys

import pytest

from cacd_node import RemoteError, StreamReset, connect_blocking, limits
from cacd_node.limits import MIB
from tests.applications.helpers import echo, running


@pytest.fixture
async def node(cluster, tmp_path):
    """It talks to itself, and serves the local socket."""
    return await cluster.node("bob", state_dir=tmp_path / "bob")


async def test_cancelling_a_post_that_waited_takes_no_other_with_it(node):
    await node.post("bob", bytes(MIB))
    await node.post("bob", bytes(limits.OUTBOX_BYTES - MIB))
    waiter = asyncio.create_task(node.post("bob", "waiter", timeout=None))
    while (await node.status())["queues"]["outbox"] > limits.OUTBOX_BYTES:  # noqa: ASYNC110
        await asyncio.sleep(0)
    await node.post("bob", "innocent", timeout=None)
    waiter.cancel()
    await node.flush()
    unread = (await node.status())["unread"]
    assert "innocent" in [(await node.recv()).payload for _ in range(unread)]


READ_WHILE_THE_DAEMON_IS_STOPPED = """
import asyncio, os, signal, sys
from cacd_node import connect, limits

limits.PREFETCH_SPAN = limits.LONGEST_LEASE = 60

async def main():
    async with connect(sys.argv[1]) as node:
        for _ in range(1024):  # by then it has borrowed as many again
            last = (await node.recv()).payload
        os.kill(int(sys.argv[2]), signal.SIGSTOP)
        try:
            while True:
                last = (await node.recv(timeout=0.2)).payload
        finally:
            os.write(1, b"%d" % last)
            os._exit(0)

asyncio.run(main())
"""


async def test_a_reader_takes_nothing_that_it_cannot_confirm(cluster):
    daemon = cluster.process("bob")
    client = await cluster.client(daemon)
    for number in range(3000):
        await client.post("bob", number)
    await client.flush()
    program = [READ_WHILE_THE_DAEMON_IS_STOPPED, daemon.folder, str(daemon.process.pid)]
    last = int(await asyncio.to_thread(subprocess.check_output, [sys.executable, "-c", *program]))
    daemon.thaw()
    await daemon.shows(lambda status: status["unread"] >= 2999 - last)
    assert (await client.recv()).payload == last + 1


async def test_a_writer_that_is_dropped_resets_its_stream(node):
    ending = asyncio.Queue()

    async def keep(reader, _):
        ending.put_nowait(*await asyncio.gather(reader.read(), return_exceptions=True))

    async with node.listen(keep):
        (await node.open_stream("bob"))[1].write(b"half")
        assert isinstance(await ending.get(), StreamReset)


async def test_the_stream_of_a_finished_handler_outlives_its_listener(node):
    done = asyncio.Event()

    async def once(_, writer):
        writer.write(bytes(MIB))
        done.set()

    async with node.listen(once):
        opening = asyncio.create_task(node.open_stream("bob"))
        await done.wait()
    reader, _writer = await opening
    assert len(await reader.read()) == MIB


async def test_a_huge_failure_is_not_decoded(node):
    asking = asyncio.create_task(node.request("bob", 1))
    await (await node.recv())._answer("Bomb", "!" * MIB, 30)
    with pytest.raises(RemoteError, match=r"Bomb: \(its text cannot be read"):
        await asking


async def test_a_caller_that_has_gone_holds_up_no_server(cluster, node):
    daemon = cluster.process("alice")
    alice = await cluster.client(daemon)

    async def handler(message):
        if message.src == "alice":
            daemon.freeze()
            frozen.set()

    frozen = asyncio.Event()
    async with running(node.serve(handler, concurrency=1)), running(alice.request("bob", 1)):
        await frozen.wait()
        await node.request("bob", 2, timeout=limits.LOCAL_DEAD_TICKS / 2)
        daemon.process.kill()


async def test_a_full_outbox_starves_no_stream(node, monkeypatch):
    monkeypatch.setattr("cacd_node.api.outbox.OUTBOX_TOTAL_BYTES", 0)
    async with node.listen(echo):
        reader, writer = await node.open_stream("bob")
        writer.write(bytes(MIB))
        writer.write_eof()
        assert len(await reader.read()) == MIB


async def test_a_blocking_handler_may_read_long_lines_and_may_exit(node, tmp_path, caplog):
    def measure(stream):
        stream.write(b"%d" % len(stream.readline()))

    def use():
        with connect_blocking(tmp_path / "bob") as client:
            with client.listen(measure), client.open_stream("bob") as stream:
                stream.write(b"x" * 200_000 + b"\n")
                assert stream.read() == b"200001"
            with (
                client.listen(lambda _: sys.exit()),
                pytest.raises(StreamReset, match="SystemExit"),
            ):
                client.open_stream("bob").read()

    with caplog.at_level("CRITICAL", "cacd.node"):
        await asyncio.to_thread(use)

"""`serve` spends nothing on a request whose caller has timed out or cancelled."""

import asyncio
from contextlib import suppress

import pytest

from cacd_node import DeliveryTimeout, NodeClosed, ReplyTimeout, connect_blocking
from tests.applications.helpers import running
from tests.peer.cluster import until


class Server:
    """Its first request keeps it busy until `go`."""

    def __init__(self):
        self.ran, self.go = [], asyncio.Event()

    async def handle(self, message):
        self.ran.append(message.payload)
        await self.go.wait()


async def counter(peer, name):
    return (await peer.status())["counters"].get(name, 0)


async def holds(peer, unread):
    async def check():
        return (await peer.status())["unread"] == unread

    await until(check)


async def test_requests_that_have_timed_out_are_skipped(pair):
    (alice, bob), server = pair, Server()
    async with running(bob.serve(server.handle, concurrency=1)):
        await alice.send("bob", "first")
        late = [alice.request("bob", number, timeout=2) for number in range(50)]
        errors = await asyncio.gather(*late, return_exceptions=True)
        assert set(map(type, errors)) == {ReplyTimeout}
        # The server's copy of a deadline is later by the packet's time on the way.
        with pytest.raises(ReplyTimeout):
            await alice.request("bob", "margin", topic="nobody serves", timeout=2)
        await alice.send("bob", "plain", timeout=1)
        server.go.set()
        await alice.request("bob", "last", timeout=None)
    assert server.ran == ["first", "plain", "last"]
    assert await counter(bob, "requests_skipped") == 50


@pytest.mark.parametrize("timeout", [None, 1e300, 600])
async def test_requests_that_were_cancelled_are_skipped(pair, timeout):
    (alice, bob), server = pair, Server()
    async with running(bob.serve(server.handle, concurrency=1)):
        await alice.send("bob", "first")
        calls = [asyncio.create_task(alice.request("bob", n, timeout=timeout)) for n in range(6)]
        await holds(bob, 6)
        for call in calls[::2]:
            call.cancel()

        async def the_cancellations_have_a_channel():
            return (await bob.status())["tables"]["receiving_channels"] == 2

        await until(the_cancellations_have_a_channel)
        await alice.trace("bob"), await alice.trace("bob")  # They are one round trip behind.
        server.go.set()
        await asyncio.gather(*calls[1::2])
    assert server.ran == ["first", 1, 3, 5]
    assert await counter(alice, "messages_failed") == 0


async def test_a_server_is_in_time_again_within_a_second_of_work_after_an_overload(pair):
    alice, bob = pair
    ran = []

    async def ten_a_second(message):
        ran.append(message.payload)
        await asyncio.sleep(0.1)

    async def call(number):
        await asyncio.sleep(number / 50)
        with suppress(DeliveryTimeout):
            return await alice.request("bob", number, timeout=0.5)

    async with running(bob.serve(ten_a_second, concurrency=1)):
        calls = [asyncio.create_task(call(number)) for number in range(250)]
        await asyncio.sleep(5)
        before = len(ran)
        await alice.request("bob", "after")
        assert ran.index("after") - before < 10
        assert (await asyncio.gather(*calls)).count(None) > 150


async def test_the_blocking_server_skips_them_too(cluster, tmp_path):
    bob, ran = await cluster.node("bob", state_dir=tmp_path / "bob"), []
    for topic in ("", "margin"):
        with pytest.raises(ReplyTimeout):
            await bob.request("bob", "late", topic=topic, timeout=1)

    def serve(client):
        with suppress(NodeClosed):
            client.serve(lambda message: ran.append(message.payload))

    client = await asyncio.to_thread(connect_blocking, tmp_path / "bob")
    serving = asyncio.create_task(asyncio.to_thread(serve, client))
    await bob.request("bob", "in time")
    await asyncio.to_thread(client.close)
    await serving
    assert ran == ["in time"]

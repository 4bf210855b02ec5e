"""A thousand strangers at once, against daemons whose memory is capped."""

import asyncio
import resource
import socket
import ssl
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from random import Random

import pytest

from cacd_node.limits import MIB
from cacd_node.process.running import allow_many_sockets
from cacd_node.trust.tls import joining_context
from cacd_node.wire.framing import LENGTH
from cacd_node.wire.names import Address
from tests.coordinator.process import PATIENCE
from tests.peer.cluster import until
from tests.security.rig import admin_of

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="prlimit is Linux's")

CROWD = 1000
# Above what a daemon holds at rest. The event loop reserves 256 KiB for each TLS connection, so
# this has room for the coordinator's 1,024 strangers, and not for the 2,000 that come.
HEADROOM = 400 * MIB


def cap_memory(process, headroom):
    pages = int(Path(f"/proc/{process.pid}/statm").read_text().split()[5])
    cap = pages * resource.getpagesize() + headroom
    resource.prlimit(process.pid, resource.RLIMIT_DATA, (cap, cap))


def gather_crowd(stack, address, words, context=None):
    def stranger(index):
        connection = stack.enter_context(socket.create_connection(address, PATIENCE))
        if context:
            connection = stack.enter_context(context.wrap_socket(connection))
        connection.sendall(words[index % len(words)])
        return connection

    with ThreadPoolExecutor(16) as pool:
        return list(pool.map(stranger, range(CROWD)))


def wait_until_closed(crowd):
    for connection in crowd:
        with suppress(ConnectionError, ssl.SSLError):
            while connection.recv(4096):
                pass


async def test_members_talk_and_a_peer_joins_among_idle_and_garbage_connections(bare_cluster):
    cluster, noise = bare_cluster, Random(1).randbytes(3000)
    allow_many_sockets()
    coordinator = cluster.start_coordinator("--replan-interval", "inf")
    token = admin_of(cluster).create_token()
    process = cluster.process("zoe", "--token", token)
    zoe, bob = await cluster.client(process), await cluster.node("bob", token=token)
    await cluster.settled(zoe, bob)
    cap_memory(process.process, HEADROOM // 3)
    cap_memory(coordinator.process, HEADROOM)
    peer = Address.parse((await zoe.status())["listen"], 0)
    control = Address.parse(cluster.bootstrap, 0)

    # Mostly idle or unfinished, because those stay: enough of them to pass every limit.
    before_tls = [b"", b"", b"\x16\x03\x01\x3f\xff" + noise, noise]
    after_tls = [
        *[b"", LENGTH.pack(4000) + noise] * 3,
        LENGTH.pack(len(noise)) + noise,
        LENGTH.pack(2**31) + noise,
    ]

    tls = joining_context()
    tls.set_ecdh_curve("X25519")  # some hosts default to a group that costs six times as much

    async def strangers():
        crowds = [
            await asyncio.to_thread(gather_crowd, cluster.stack, *arguments)
            for arguments in [
                (control, after_tls, tls),
                (control, before_tls),
                (peer, before_tls),
            ]
        ]
        # The lower name dials, so this comes in through zoe's crowded port.
        await (await cluster.node("alice", token=token)).send("zoe", "hello", topic="new")
        for crowd in crowds:
            await asyncio.to_thread(wait_until_closed, crowd)

    work = asyncio.create_task(strangers())
    try:
        while not work.done():
            await bob.send("zoe", "still there?")
            assert (await zoe.recv()).src == "bob"
            await asyncio.wait([work], timeout=0.05)
    finally:
        await work

    async def counted():
        at_coordinator = (await cluster.admin("status"))["counters"]
        closed = ("deferred", "silent_strangers", "protocol_errors")
        return (
            (await zoe.status())["counters"]["refused_handshakes"] >= CROWD
            and at_coordinator["refused_handshakes"] >= CROWD
            and sum(at_coordinator.get(name, 0) for name in closed) >= CROWD
        )

    await until(counted)
    assert "disconnected" not in coordinator.log
    for log in (coordinator.log, process.log):
        assert "Traceback" not in log
        assert "MemoryError" not in log
        assert len(log.splitlines()) < CROWD / 4

"""A bug in the core stops the peer. It never stays ready and does nothing."""

import asyncio
import sys

import pytest

from cacd_node import DaemonUnavailable, NodeClosed, StreamReset
from tests.applications.helpers import echo
from tests.monitoring.scraping import Site
from tests.peer.cluster import until

# Each is reached by another way into the core, and all by what the test does next.
BUGS = {
    "in a timer": lambda peer: (peer._links._ticker, "_callback"),
    "on a frame": lambda peer: (peer._forwarder, "received"),
    "in an event": lambda peer: (peer, "_dispatch"),
    "on a send": lambda peer: (peer, "send"),
    "on a trace": lambda peer: (peer.probes, "start"),
    "on a read": lambda peer: (peer.inbox, "take"),
    "on a stream's frame": lambda peer: (peer.streams, "write"),
}


def bug(*_):
    raise KeyError("planted")


@pytest.mark.parametrize("where", BUGS)
async def test_readiness_fails_and_every_caller_gets_an_error(cluster, caplog, where):
    alice, bob = await cluster.node("alice", http="127.0.0.1:0"), await cluster.node("bob")
    site = Site((await alice.status())["http"])
    async with bob.listen(echo):
        reader, writer = await alice.open_stream("bob")
        waiting = [alice.recv(), alice.request("bob", 1, timeout=None)]
        waiting = asyncio.gather(*waiting, return_exceptions=True)
        await bob.recv()

        setattr(*BUGS[where](alice._backend._peer), bug)
        writer.write(b"?")
        others = [alice.send("bob", 2), alice.trace("bob"), alice.recv(topic="other")]
        await asyncio.gather(*others, return_exceptions=True)

        for error in await waiting:
            assert (type(error), error.code) == (NodeClosed, "internal_error")
        with pytest.raises(StreamReset):
            await reader.read()
    with pytest.raises(NodeClosed, match=r"internal error \(KeyError: 'planted'"):
        await alice.send("bob", 3)
    assert not (await alice.status())["ready"]
    await site.readiness(503, "internal error")

    async def bob_has_noticed():
        return not any(link["up"] for link in (await bob.status())["links"])

    await until(bob_has_noticed)
    (record,) = [each for each in caplog.records if each.levelname == "CRITICAL"]
    assert record.exc_info[0] is KeyError
    caplog.records.remove(record)  # Any other error in the log fails the test.


WITH_A_BUG_IN_THE_INBOX = (
    sys.executable,
    "-c",
    "import runpy, sys; from cacd_node.core.transport.inbox import Inbox; Inbox.put = None; "
    "del sys.argv[0]; runpy.run_path(sys.argv[0], run_name='__main__')",
)


async def test_the_daemon_exits_with_1_and_says_why(cluster):
    daemon = cluster.process("alice", prefix=WITH_A_BUG_IN_THE_INBOX)
    client = await cluster.client(daemon)
    with pytest.raises(DaemonUnavailable, match="internal error"):
        await client.send("alice", 1, timeout=None)
    assert await daemon.exit_code() == 1
    assert "Traceback" in daemon.log
    assert daemon.log.splitlines()[-1].startswith("cacd-node: an internal error (TypeError")

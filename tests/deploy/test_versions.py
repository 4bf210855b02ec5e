"""Real daemons of two wire protocols. Whichever side the operator looks at says what is wrong."""

import sys

import pytest

from cacd_node.wire.model import PROTOCOL_VERSION
from tests.peer.cluster import until

NEXT = PROTOCOL_VERSION + 1
NEXT_RELEASE = (
    sys.executable,
    "-c",
    f"import runpy, sys, cacd_node.wire.model as wire; wire.PROTOCOL_VERSION = {NEXT}; "
    "del sys.argv[0]; runpy.run_path(sys.argv[0], run_name='__main__')",
)
SEEN_BY_OLD = f"protocol version {NEXT} and the other {PROTOCOL_VERSION}; run the same release"
SEEN_BY_NEW = f"protocol version {PROTOCOL_VERSION} and the other {NEXT}; run the same release"


def warnings(log, text):
    return [line for line in log.splitlines() if "WARNING" in line and text in line]


async def test_a_peer_and_a_coordinator_both_name_the_versions(cluster):
    peer = cluster.process("alice", prefix=NEXT_RELEASE)
    status = await peer.shows(lambda status: SEEN_BY_NEW in status["coordinator"])
    assert SEEN_BY_NEW in status["waiting_for"]
    # It keeps trying, since the coordinator may be upgraded at any moment.
    await until(lambda: len(warnings(cluster.coordinator.log, SEEN_BY_OLD)) >= 2)
    assert "127.0.0.1" in warnings(cluster.coordinator.log, SEEN_BY_OLD)[0]
    assert len(warnings(peer.log, SEEN_BY_NEW)) == 1
    assert (await cluster.admin("peers"))["peers"] == []


@pytest.mark.parametrize(("old", "new"), [("alice", "bob"), ("bob", "alice")])
async def test_two_neighbours_both_name_the_versions(bare_cluster, undialable, old, new):
    """Only the higher name says Hello at first, and here only the new peer can dial."""
    cluster = bare_cluster
    cluster.start_coordinator("--open", "--flat")
    stays, goes = cluster.process(old), cluster.process(new, *undialable)
    await cluster.settled(await stays.ready(), await goes.ready())
    await until((goes.folder / "assignment.json").exists)
    cluster.kill_coordinator()
    await goes.kill()
    goes = cluster.process(new, *undialable, prefix=NEXT_RELEASE)

    for peer, other, text in ((goes, old, SEEN_BY_NEW), (stays, new, SEEN_BY_OLD)):
        await peer.shows(lambda status, text=text: text in status["waiting_for"])
        assert f"the link to {other}" in warnings(peer.log, text)[0]
    await goes.shows(lambda status: status["counters"]["dials"] >= 3)
    assert len(warnings(goes.log, SEEN_BY_NEW)) == 1

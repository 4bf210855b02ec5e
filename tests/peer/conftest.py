import asyncio
import logging

import pytest

from tests.peer.cluster import Cluster


@pytest.fixture
async def bare_cluster(tmp_path, caplog):
    """No coordinator yet. A leaked task, or an error in a callback, fails the test."""
    cluster = Cluster(tmp_path)
    yield cluster
    await cluster.close()
    assert asyncio.all_tasks() == {asyncio.current_task()}
    records = caplog.get_records("call") + caplog.get_records("teardown")
    assert not [record for record in records if record.levelno >= logging.ERROR]


@pytest.fixture
def cluster(bare_cluster):
    bare_cluster.start_coordinator("--open")
    return bare_cluster


@pytest.fixture(params=["Node", "connect"])
async def pair(request, cluster):
    """Alice and Bob, behind each of the two ways to use the API."""
    if request.param == "Node":
        return await asyncio.gather(cluster.node("alice"), cluster.node("bob"))
    processes = [cluster.process("alice"), cluster.process("bob")]
    return await asyncio.gather(*map(cluster.client, processes))

"""/healthz and /readyz, and the port that serves them."""

import asyncio
import select
import socket
import sys
from contextlib import ExitStack

import pytest

from cacd_node import ListenError, limits
from cacd_node.wire.names import Address
from tests.monitoring.scraping import HTTP, Site
from tests.peer.cluster import until


@pytest.fixture
def busy_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        yield f"127.0.0.1:{listener.getsockname()[1]}"


async def test_a_peer_is_ready_exactly_while_it_can_send(cluster):
    cluster.kill_coordinator()
    alice = cluster.process("alice", *HTTP)
    site = await Site.of(alice)
    await site.readiness(503, f"the coordinator at {cluster.bootstrap}: connection refused")
    assert await site.get("/healthz") == (200, "ok\n")
    metrics = await site.metrics()
    assert (metrics["cacd_ready"], metrics["cacd_connected"], metrics["cacd_epoch"]) == (0, 0, 0)

    cluster.restart_coordinator("--open")
    await site.readiness(200, "ready")
    bob = await cluster.process("bob").ready()
    await site.shows(lambda metrics: metrics["cacd_links", "up"] == 1)

    cluster.kill_coordinator()
    await site.shows(lambda metrics: not metrics["cacd_connected"])
    assert await site.get("/readyz") == (200, "ready\n")

    bob.freeze()
    await site.readiness(503, "waiting for a link (bob at")
    assert await site.get("/healthz") == (200, "ok\n")
    metrics = await site.metrics()
    assert (metrics["cacd_ready"], metrics["cacd_links", "down"]) == (0, 1)
    assert metrics["cacd_links_lost_total"] >= 1
    bob.thaw()
    await site.readiness(200, "ready")
    await site.rises("cacd_false_alarms_total")


async def test_the_coordinator_answers_these_without_its_token(cluster):
    site = Site(cluster.coordinator.endpoints["http"])
    assert await site.get("/healthz") == (200, "ok\n")
    assert await site.get("/readyz") == (200, "ready\n")
    assert (await site.get("/api/v1/peers"))[0] == 401
    assert not (await site.text()).endswith("# EOF\n")
    _, text = await site.get("/metrics", Accept="application/openmetrics-text; version=1.0.0")
    assert text.endswith("# EOF\n")


async def test_a_node_serves_on_loopback_until_its_block_ends(cluster):
    node = await cluster.node("alice", http="0")
    address = Address.parse((await node.status())["http"], 0)
    assert address.host == "127.0.0.1"
    assert await Site(str(address)).get("/readyz") == (200, "ready\n")
    assert (await Site(str(address)).get("/"))[0] == 404
    await cluster.stop(node)
    with pytest.raises(ConnectionRefusedError):
        await asyncio.open_connection(*address)


async def test_a_busy_port_is_one_clear_error_before_any_join(cluster, busy_port):
    cause = f"cannot listen on {busy_port}: address already in use; choose another with --http"
    peer = cluster.process("alice", "--http", busy_port)
    assert await peer.exit_code() == 1
    assert peer.log == f"cacd-node: {cause}\n"
    with pytest.raises(ListenError, match=cause):
        await cluster.node("bob", http=busy_port)
    assert (await cluster.admin("peers"))["peers"] == []


async def test_a_burst_of_idle_connections_makes_way_for_a_scrape(cluster):
    peer = await cluster.process("alice", *HTTP).ready()
    site, excess = await Site.of(peer), 50
    with ExitStack() as stack:
        peer.freeze()  # so that it finds them all in its backlog
        idle = [
            stack.enter_context(socket.create_connection(Address.parse(site.address, 0)))
            for _ in range(limits.MAX_HTTP_CONNECTIONS + excess)
        ]
        peer.thaw()

        def closed():
            return select.select(idle, [], [], 0)[0]

        await until(lambda: len(closed()) >= excess)
        assert await site.get("/healthz") == (200, "ok\n")
        await until(lambda: len(closed()) > excess)
        assert closed() == idle[: excess + 1]


@pytest.mark.parametrize("flags", [(), HTTP])
async def test_a_peer_imports_the_http_libraries_only_to_serve(cluster, flags):
    peer = cluster.process("alice", *flags, prefix=(sys.executable, "-X", "importtime"))
    await peer.ready()
    assert bool((await peer.status())["http"]) == bool(flags)
    peer.process.terminate()
    assert await peer.exit_code() == 0
    imported = {line.rpartition("|")[2].strip() for line in peer.log.splitlines()}
    costly = {"aiohttp", "prometheus_client"}
    assert imported & costly == (costly if flags else set())

"""The coordinator's metrics, against an overlay and traffic that are known."""

import asyncio
from functools import partial
from itertools import permutations
from random import Random

import pytest

from cacd_bootstrap import limits
from cacd_bootstrap.planning.estimates import entropy_of, predicted_hops
from cacd_node.overlay.layout import Layout
from cacd_node.overlay.ring import Segment
from cacd_node.overlay.router import Model
from cacd_node.overlay.topology import Topology
from tests.monitoring.scraping import Site
from tests.peer.cluster import names

OF = "cacd_coordinator_"


async def test_measured_hops_meet_the_prediction_and_the_plan_is_described(cluster):
    site = Site(cluster.coordinator.endpoints["http"])
    nodes = {node.id: node for node in await cluster.nodes(*names(10))}
    idle = await site.metrics()
    assert not {f"{OF}measured_hops", f"{OF}predicted_hops", f"{OF}demand_entropy"} & idle.keys()

    # Two senders and two receivers, evenly: one bit. Any share of it takes two hops a message.
    model = Model(await cluster.topology())
    far = [pair for pair in permutations(nodes, 2) if len(model.route(*pair)) == 3]
    pairs = far[0], next(pair for pair in far if pair[0] != far[0][0] and pair[1] != far[0][1])
    await asyncio.gather(*(nodes[src].send(dst, b"") for src, dst in pairs for _ in range(50)))
    seen = {}

    def all_reported(metrics):
        seen.update(metrics)  # a report may bring the sends before their acknowledgements
        return metrics[f"{OF}messages_total"] == 100 and f"{OF}measured_hops" in seen

    await site.shows(all_reported)
    assert seen[f"{OF}hops_total"] == 200
    assert seen[f"{OF}measured_hops"] == seen[f"{OF}predicted_hops"] == 2
    assert seen[f"{OF}demand_entropy"] == pytest.approx(1, abs=0.02)

    await cluster.admin("replan", "POST")
    await cluster.settled(*nodes.values())
    plan, topology = await cluster.admin("topology"), await cluster.topology()
    degrees = [len(neighbours) for neighbours in topology.adjacent.values()]
    metrics = await site.metrics()
    expected = {
        "leader": 1,
        "epoch": plan["epoch"],
        "layout": plan["layout"],
        "links": sum(degrees) / 2,
        "direct_links": len(plan["direct"]),
        "max_degree": max(degrees),
    }
    assert {name: metrics[OF + name] for name in expected} == expected
    assert metrics[f"{OF}peers", "up"] == 10
    replans = (f"{OF}reviews_total", "replan")
    assert metrics[replans] == idle[replans] + 1


async def test_applicants_absentees_and_refusals_are_counted(bare_cluster):
    cluster = bare_cluster
    site = Site(cluster.start_coordinator().endpoints["http"])
    alice = cluster.process("alice", "--token", (await cluster.admin("tokens", "POST"))["token"])
    cluster.process("bob")
    await alice.ready()
    metrics = await site.rises((f"{OF}peers", "pending"))
    assert (metrics[f"{OF}peers", "pending"], metrics[f"{OF}peers", "up"]) == (1, 1)
    assert metrics[f"{OF}refusals_total", "deferred"] >= 1
    text = await site.text()
    assert "alice" not in text
    assert "bob" not in text

    await alice.kill()
    cluster.coordinator.dial().sendall(b"not TLS\r\n\r\n")
    await site.rises((f"{OF}refusals_total", "refused_handshakes"))
    assert (await site.rises((f"{OF}peers", "down")))[f"{OF}peers", "up"] == 0
    counters = (await cluster.admin("status"))["counters"]
    assert all((f"{OF}refusals_total", reason) in metrics for reason in counters)


def test_a_sample_of_many_pairs_predicts_their_weighted_mean():
    length = (1 << 48) // 64
    peers = names(64)
    topology = Topology(Layout({n: Segment(i * length, length) for i, n in enumerate(peers)}), ())
    model = Model(topology)
    hops = {pair: len(model.route(*pair)) - 1 for pair in permutations(peers, 2)}
    sent = {pair: 20 if count == 1 else 1 for pair, count in hops.items()}
    assert len(sent) > limits.PREDICTION_ROUTES
    exact = sum(sent[pair] * hops[pair] for pair in sent) / sum(sent.values())
    sent["departed", peers[0]] = 10**6
    predict = partial(predicted_hops, Model(topology).route, topology.adjacent)
    assert [*predict(sent, Random(1))][-1] == pytest.approx(exact, abs=0.15)
    assert [*predict({}, Random(1))] == [*entropy_of([])] == [None]

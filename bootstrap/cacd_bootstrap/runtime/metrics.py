"""The coordinator's Prometheus metrics. They name no peer, so they need no token."""

from collections import Counter
from collections.abc import Iterator
from typing import get_args

from prometheus_client.metrics_core import CounterMetricFamily, GaugeMetricFamily, Metric

from cacd_bootstrap.core.coordinator import Coordinator
from cacd_bootstrap.core.membership import State
from cacd_bootstrap.runtime.history import History
from cacd_bootstrap.runtime.leadership import Leadership
from cacd_node.process.monitoring import labelled

_PREFIX = "cacd_coordinator_"
_REVIEWS = ("keep", "relink", "replan", "failed")
_REFUSALS = ("deferred", "protocol_errors", "refused", "refused_handshakes", "silent_strangers")


def coordinator_metrics(leadership: Leadership) -> Iterator[Metric]:
    server = leadership.server
    yield GaugeMetricFamily(f"{_PREFIX}leader", "1 if this process leads.", server is not None)
    if server:
        yield from _of_the_overlay(server.core)
        yield from _of_the_traffic(server.history)


def _of_the_overlay(core: Coordinator) -> Iterator[Metric]:
    head, graph = core.overlay.head, core.overlay.topology
    for name, meaning, value in (
        ("epoch", "The epoch in force.", head.epoch),
        ("layout", "The epoch of the last full re-plan.", head.layout),
        ("links", "Links in the plan.", graph.link_count),
        ("direct_links", "Those that were added for busy pairs.", len(graph.direct)),
        ("max_degree", "The most links of one peer.", graph.max_degree),
    ):
        yield GaugeMetricFamily(_PREFIX + name, meaning, value)
    states = Counter(peer.state for peer in core.peers())
    peers = ((state.replace(" ", "_"), states[state]) for state in get_args(State))
    yield labelled(GaugeMetricFamily, f"{_PREFIX}peers", "Peers.", "state", peers)
    reviews = ((outcome, core.reviews[outcome]) for outcome in _REVIEWS)
    meaning = "Reviews of the overlay against its demand."
    yield labelled(CounterMetricFamily, f"{_PREFIX}reviews", meaning, "outcome", reviews)
    refusals = ((reason, core.counters[reason]) for reason in _REFUSALS)
    meaning = "Connections that were turned away."
    yield labelled(CounterMetricFamily, f"{_PREFIX}refusals", meaning, "reason", refusals)


def _of_the_traffic(history: History) -> Iterator[Metric]:
    yield CounterMetricFamily(f"{_PREFIX}messages", "Reported as delivered.", history.delivered)
    yield CounterMetricFamily(f"{_PREFIX}hops", "Links that those messages crossed.", history.hops)
    if not history.samples:
        return
    latest = history.samples[-1]
    for name, meaning, value in (
        ("measured_hops", "Mean hops of the latest messages.", latest.measured_hops),
        ("predicted_hops", "The same by the model, with every link up.", latest.predicted_hops),
        ("demand_entropy", "H of the measured demand, in bits.", latest.entropy),
    ):
        if value is not None:
            yield GaugeMetricFamily(_PREFIX + name, meaning, value)

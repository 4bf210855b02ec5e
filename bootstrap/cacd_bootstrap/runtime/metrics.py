"""The coordinator's Prometheus metrics. They name no peer, so they need no token."""

from collections.abc import Iterator
from typing import get_args

from prometheus_client.metrics_core import CounterMetricFamily, GaugeMetricFamily, Metric

from cacd_bootstrap.core.coordinator import Coordinator
from cacd_bootstrap.core.membership import State
from cacd_bootstrap.core.overlay import Overlay
from cacd_bootstrap.core.zones import Zones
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
        meaning = "For how long a connection waits until a frame of it is handled."
        yield GaugeMetricFamily(f"{_PREFIX}lag_seconds", meaning, server.arrivals.lag)


def _of_the_overlay(core: Coordinator) -> Iterator[Metric]:
    head, graph = core.overlay.head, core.overlay.topology
    policy = core.policies.in_force
    for name, meaning, value in (
        ("epoch", "The epoch in force.", head.epoch),
        ("layout", "The epoch of the last full re-plan.", head.layout),
        ("links", "Links in the plan.", graph.link_count),
        ("direct_links", "Those that were added for busy pairs.", graph.direct_count),
        (
            "offline_members",
            "Members that have left, or been evicted.",
            len(core.listing.offline_names()),
        ),
        ("policy_serial", "Of the policy in force, or 0.", policy.serial if policy else 0),
        ("peers_without_policy", "Peers that cannot enforce one.", len(core.policies.old_peers())),
        ("max_degree", "The most links of one peer.", graph.max_degree),
        (
            "assignments_waiting",
            "Peers that are next to be told of a change.",
            core.assignments_waiting,
        ),
        ("pulse_pause_seconds", "That a peer whose links are up may take.", core.liveness.pause),
        (
            "suspects_itself",
            "1 while most peers are silent, and none is evicted.",
            core.liveness.suspects_itself,
        ),
    ):
        yield GaugeMetricFamily(_PREFIX + name, meaning, value)
    yield from _of_the_zones(core.overlay, core.zones)
    states = core.listing.states()
    present = (state for state in get_args(State) if state != "offline")
    peers = ((state.replace(" ", "_"), states[state]) for state in present)
    yield labelled(GaugeMetricFamily, f"{_PREFIX}peers", "Peers.", "state", peers)
    reviews = ((outcome, core.reviews[outcome]) for outcome in _REVIEWS)
    meaning = "Reviews of the overlay against its demand."
    yield labelled(CounterMetricFamily, f"{_PREFIX}reviews", meaning, "outcome", reviews)
    refusals = ((reason, core.counters[reason]) for reason in _REFUSALS)
    meaning = "Connections that were turned away."
    yield labelled(CounterMetricFamily, f"{_PREFIX}refusals", meaning, "reason", refusals)


def _of_the_zones(overlay: Overlay, zones: Zones) -> Iterator[Metric]:
    sites, silent, old = overlay.topology.backbone.sites, zones.cut_off, len(zones.old)
    for name, meaning, value in (
        ("zones", "Zones, sites included.", len(overlay.layouts)),
        ("sites", "Zones that cannot be dialled from outside.", len(sites)),
        ("silent_zones", "Zones that nobody hears from.", len(silent)),
        ("bridges", "Links in the plan between public zones.", len(overlay.bridges)),
        ("leaves", "Peers that carry nobody's traffic.", len(overlay.topology.leaves)),
        ("peers_without_zones", "Peers whose release keeps the overlay flat.", old),
    ):
        yield GaugeMetricFamily(_PREFIX + name, meaning, value)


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

"""A peer's Prometheus metrics. No label holds a name, so their number is bounded."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from itertools import accumulate
from statistics import median_low
from typing import Any

from prometheus_client.metrics_core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.utils import floatToGoString

from cacd_node.core.control.membership import CONNECTED
from cacd_node.core.histogram import Histogram
from cacd_node.process.monitoring import labelled
from cacd_node.runtime.shell import Shell

_COUNTERS = {
    "messages_sent": "Messages that their destination acknowledged.",
    "messages_failed": "Messages that ended in an error after they had left the outbox.",
    "messages_received": "Messages put in the inbox.",
    "requests_skipped": "Requests that serve skipped, because their callers had given up.",
    "packets_relayed": "Packets forwarded for other peers.",
    "reroutes": "Packets that took a detour, because their first choice was down, slow or visited.",
    "retransmissions": "Chunks sent again.",
    "bytes_resent": "The bytes of those chunks.",
    "loss_probes": "Small packets that asked a destination what has arrived.",
    "dials": "Attempts to dial a neighbour.",
    "punches": "Tries at a direct link through two NATs.",
    "links_lost": "Links to neighbours that closed or fell silent.",
    "links_slowed": "Links that were found to be slow.",
    "false_alarms": "Silent links that came back.",
    "handshakes": "End-to-end handshakes that it began and that completed.",
    "service_calls": "Messages, requests and streams that programs sent to a service.",
    "service_moves": "Times that one went to another instance, having not arrived.",
    "service_retries": "Times that a request with `retry` did, having perhaps run.",
    "published": "Messages that programs have published.",
    "publications_delivered": "Published messages that were queued for a subscription here.",
    "batches_relayed": "Batches of other publishers that it passed down their trees.",
    "batches_repaired": "Its own batches that it sent for a subscriber's gap, or to a new one.",
    "subscribers_dropped": "Subscribers that it went on without.",
    "subscriptions_lost": "Subscriptions here that ended in SubscriptionLost.",
    "enqueued": "Durable messages that programs have put on its disk.",
    "calls_forbidden": "Calls of its own programs that the policy refused.",
    "policy_refusals": "Calls, streams and published subjects of other peers that it refused.",
    "lookups": "Directory lookups.",
    "lookups_at_coordinator": "Lookups that the overlay did not answer.",
    "lookups_at_stand_ins": "Lookups that neither a replica nor the coordinator answered.",
    "replica_checks": "Questions for its own record, while the coordinator was away.",
    "records_deposited": "Copies of its own record that it sent to stand-ins.",
    "protocol_errors": "Connections cut for a frame that is not allowed.",
    "refused_connections": "Connections beyond the limits.",
    "refused_handshakes": "Incoming TLS handshakes that failed, or were cut to make room.",
}
# Listed, so that each starts at zero: Prometheus sees no increase in a series' first value.
DROP_REASONS = (
    "duplicate",
    "late_reply",
    "malformed",
    "no_room",
    "no_route",
    "no_session",
    "old_address",
    "owner_down",
    "queue_full",
    "stranger",
    "ttl_expired",
    "unauthentic",
    "way_back_down",
)
_STATISTICS = ("min", "median", "max")

_Link = dict[str, Any]


def peer_metrics(shell: Shell) -> Iterator[Metric]:
    status = shell.status()
    counters, queues = Counter(status["counters"]), status["queues"]
    for name, meaning in _COUNTERS.items():
        yield CounterMetricFamily(f"cacd_{name}", meaning, counters[name])
    drops = ((reason, counters[f"dropped_{reason}"]) for reason in DROP_REASONS)
    yield labelled(CounterMetricFamily, "cacd_packets_dropped", "Packets dropped.", "reason", drops)
    yield _histogram("cacd_message_hops", "Links that a sent message crossed.", shell.hops)
    yield _histogram(
        "cacd_message_round_trip_seconds", "To its acknowledgement.", shell.round_trips
    )
    policy = status["policy"] or {"serial": 0, "rules": 0}
    for name, meaning, value in (
        ("ready", "1 if the peer can send.", status["ready"]),
        ("connected", "1 if it has a coordinator.", status["coordinator"] == CONNECTED),
        ("undialable", "1 if neighbours have failed to dial it.", status["dialable"] is False),
        ("epoch", "The latest epoch that it knows of.", status["epoch"] or 0),
        ("policy_serial", "Of the policy that it enforces, or 0.", policy["serial"]),
        ("policy_rules", "The rules of that policy.", policy["rules"]),
        ("services", "Services that it offers.", len(status["services"])),
        ("unread_messages", "Messages that wait for a reader.", status["unread"]),
    ):
        yield GaugeMetricFamily(f"cacd_{name}", meaning, value)
    roles = ((role, status["role"] == role) for role in ("relay", "leaf"))
    yield labelled(GaugeMetricFamily, "cacd_role", "1 for the role that it has.", "role", roles)
    yield from _of_the_links(status["links"])
    yield from _of_the_spool(status["durable"])
    yield from _of_the_tunnels(status["tunnels"])
    yield labelled(GaugeMetricFamily, "cacd_queue_bytes", "Bytes queued.", "queue", queues.items())
    tables = status["tables"].items()
    yield labelled(GaugeMetricFamily, "cacd_table_entries", "Entries held.", "table", tables)


def _of_the_links(links: list[_Link]) -> Iterator[Metric]:
    by_kind = defaultdict(list)
    for link in links:
        by_kind[_kind(link)].append(link)
    # Leaves come and go as they please, so a silent one is no fault of its home.
    own = (link for link in links if not link["attached"])
    yield _by_state("cacd_links", "Links in its assignment.", own)
    yield _by_state("cacd_direct_links", "Those that were added for busy pairs.", by_kind["direct"])
    yield _by_state("cacd_homes", "Those to its homes, or its uplink.", by_kind["home"])
    leaves = sum(link["up"] for link in by_kind["leaf"])
    yield GaugeMetricFamily("cacd_leaves", "Leaves and uplinks whose home it is.", leaves)
    slow = sum(link["slow"] for link in links)
    yield GaugeMetricFamily("cacd_slow_links", "Links that are up, but stall or lag.", slow)
    family = GaugeMetricFamily(
        "cacd_link_round_trip_seconds", "Over its links that are up.", labels=["kind", "stat"]
    )
    for kind, group in by_kind.items():
        if times := [link["round_trip"] for link in group if link["round_trip"] is not None]:
            values = min(times), median_low(times), max(times)
            for stat, value in zip(_STATISTICS, values, strict=True):
                family.add_metric([kind, stat], value)
    yield family


def _of_the_spool(totals: dict[str, dict[str, Any]] | None) -> Iterator[Metric]:
    for name, key, meaning in (
        ("messages", "waiting", "Durable messages that wait on its disk."),
        ("dead_letters", "dead", "Those that have been given up."),
        ("bytes", "bytes", "Of both, as the quota counts them."),
        ("oldest_age_seconds", "age", "Of the one that has waited longest, or 0."),
    ):
        values = ((way, (totals and totals[way][key]) or 0) for way in ("out", "in"))
        yield labelled(GaugeMetricFamily, f"cacd_durable_{name}", meaning, "direction", values)


def _of_the_tunnels(tunnels: list[dict[str, Any]]) -> Iterator[Metric]:
    """Each has series of its own, which begin and end with it. Its id is a kind and a port."""
    for family, name, key, meaning in (
        (GaugeMetricFamily, "up", "up", "1 if it takes connections."),
        (GaugeMetricFamily, "open_connections", "connections", "Connections that it carries now."),
        (CounterMetricFamily, "connections", "total_connections", "Those that it has carried."),
        (CounterMetricFamily, "sent_bytes", "bytes_sent", "To other peers."),
        (CounterMetricFamily, "received_bytes", "bytes_received", "From other peers."),
    ):
        values = ((tunnel["id"], tunnel[key]) for tunnel in tunnels)
        yield labelled(family, f"cacd_tunnel_{name}", meaning, "tunnel", values)


def _kind(link: _Link) -> str:
    if link["attached"]:
        return "leaf"
    return next((kind for kind in ("direct", "bridge", "home") if kind in link["kinds"]), "ring")


def _by_state(name: str, meaning: str, links: Iterable[_Link]) -> Metric:
    are_up = Counter(link["up"] for link in links)
    states = [("up", are_up[True]), ("down", are_up[False])]
    return labelled(GaugeMetricFamily, name, meaning, "state", states)


def _histogram(name: str, meaning: str, values: Histogram) -> Metric:
    bounds = [*map(floatToGoString, values.bounds), "+Inf"]
    buckets = list(zip(bounds, accumulate(values.buckets), strict=True))
    return HistogramMetricFamily(name, meaning, buckets, values.sum)

"""The experiments are listed in the paper's order."""

from functools import partial

from cacd_tools.experiments import measures
from cacd_tools.experiments.results import Experiment, Size

FULL = Size(nodes=300, runs=50, node_counts=(100, 200, 300, 500, 700, 1000), pairs=200)
QUICK = Size(nodes=50, runs=2, node_counts=(20, 50, 100), pairs=30)

_ACTIVITY = "a peer's share of the traffic"
_HOPS = "expected hops"
_DELIVERED = "share delivered"

EXPERIMENTS = (
    *(
        Experiment(
            f"degree-zipf-{exponent:g}",
            f"Degree against activity, s = {exponent:g}",
            _ACTIVITY,
            "links",
            partial(measures.degree, exponent),
            per_peer=True,
        )
        for exponent in (0.5, 1)
    ),
    Experiment(
        "hops-by-exponent", "Hops against skew", "Zipf exponent s", _HOPS, measures.hops_by_exponent
    ),
    Experiment(
        "hops-by-probability",
        "Hops against a pair's probability, s = 1",
        "probability of the pair",
        "hops",
        measures.hops_by_probability,
        log_x=True,
    ),
    Experiment(
        "hops-by-size",
        "Hops against size, s = 1",
        "peers",
        _HOPS,
        measures.hops_by_size,
        runs_divisor=5,  # the paper repeats this one 10 times, and not 50
    ),
    Experiment(
        "relay-load",
        "Relay load against activity, s = 1",
        _ACTIVITY,
        "times it relays, per message",
        measures.relay_load,
        per_peer=True,
    ),
    Experiment(
        "delivery-by-failures",
        "Delivery against failed links, TTL factor 3",
        "share of links down",
        _DELIVERED,
        measures.delivery_by_failures,
    ),
    Experiment(
        "delivery-by-ttl",
        "Delivery against TTL, 10% of links down",
        "TTL, in lengths of the paper's route",
        _DELIVERED,
        measures.delivery_by_ttl,
    ),
)

"""Quick estimates of how well a topology fits some traffic."""

from collections import Counter
from collections.abc import Iterable, Mapping
from math import log2
from random import Random

from cacd_bootstrap import limits
from cacd_bootstrap.planning.measured import Row, marginals
from cacd_node.overlay.router import Model, Routing
from cacd_node.overlay.topology import Pair, Topology


def entropy_of(rows: Iterable[Row]) -> float | None:
    """H, the lower entropy of the two marginals, in bits."""
    sent, received = marginals(rows)
    total = sum(sent.values())
    if not total:
        return None
    return min(
        sum(weight / total * log2(total / weight) for weight in marginal.values())
        for marginal in (sent, received)
    )


def predicted_hops(
    topology: Topology, routing: Routing, sent: Mapping[Pair, float], rng: Random
) -> float | None:
    """The mean hops of these messages with every link up. Of many pairs, a sample is routed."""
    placed = topology.layout.segments
    weights = {
        pair: count for pair, count in sent.items() if pair[0] in placed if pair[1] in placed
    }
    if len(weights) > limits.PREDICTION_ROUTES:
        drawn = rng.choices(list(weights), list(weights.values()), k=limits.PREDICTION_ROUTES)
        weights = dict(Counter(drawn))
    model = Model(topology, routing)
    hops = total = 0.0
    for pair, weight in weights.items():
        if route := model.route(*pair):
            hops += weight * (len(route) - 1)
            total += weight
    return hops / total if total else None

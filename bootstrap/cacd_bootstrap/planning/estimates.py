"""Quick estimates of how well a topology fits some traffic."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from math import log2
from random import Random

from cacd_bootstrap import limits
from cacd_bootstrap.planning.measured import Row, marginals
from cacd_node.overlay.router import Model, Routing
from cacd_node.overlay.topology import Graph, Pair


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
    topology: Graph,
    routing: Routing,
    sent: Mapping[Pair, float],
    rng: Random,
    down: Iterable[Pair] = (),
) -> float | None:
    """The mean hops of these messages with every other link up. Of many, a sample is routed."""
    live: dict[str, Collection[str]] = dict(topology.adjacent)
    for a, b in down:
        live[a], live[b] = set(live[a]) - {b}, set(live[b]) - {a}
    placed = topology.adjacent
    weights = {
        pair: count for pair, count in sent.items() if pair[0] in placed if pair[1] in placed
    }
    if len(weights) > limits.PREDICTION_ROUTES:
        drawn = rng.choices(list(weights), list(weights.values()), k=limits.PREDICTION_ROUTES)
        weights = dict(Counter(drawn))
    model = Model(topology, routing, live=live)
    hops = total = 0.0
    for pair, weight in weights.items():
        if route := model.route(*pair):
            hops += weight * (len(route) - 1)
            total += weight
    return hops / total if total else None

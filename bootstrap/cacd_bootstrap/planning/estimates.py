"""Quick estimates of how well a topology fits some traffic.

Each yields as it goes, so that a caller can pause, and its last value is the estimate.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from random import Random

import numpy as np

from cacd_bootstrap import limits
from cacd_bootstrap.planning.measured import Row
from cacd_node.overlay.topology import Pair


def entropy_of(rows: Iterable[Row]) -> Iterator[float | None]:
    """H, the lower entropy of the two marginals, in bits."""
    sent, received = [], defaultdict[str, float](float)
    for _, scale, weights in rows:
        sent.append(scale * sum(weights.values()))
        for dst, weight in weights.items():
            received[dst] += scale * weight
        yield None
    marginals = (np.fromiter(filter(None, each), float) for each in (sent, received.values()))
    shares = [each / each.sum() for each in marginals if each.size]
    yield min((abs(float((each * np.log2(each)).sum())) for each in shares), default=None)


def predicted_hops(
    route: Callable[[str, str], list[str] | None],
    placed: Container[str],
    sent: Mapping[Pair, float],
    rng: Random,
) -> Iterator[float | None]:
    """The mean hops of these messages. Of many, a sample is routed."""
    known: dict[Pair, float] = {}
    for pair, count in sent.items():
        if pair[0] in placed and pair[1] in placed:
            known[pair] = count
        yield None
    if len(known) > limits.PREDICTION_ROUTES:
        drawn = rng.choices(list(known), list(known.values()), k=limits.PREDICTION_ROUTES)
        known = dict(Counter(drawn))
    hops = total = 0.0
    yield None
    for pair, weight in known.items():
        if path := route(*pair):
            hops += weight * (len(path) - 1)
            total += weight
        yield hops / total if total else None

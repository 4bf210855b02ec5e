"""From counts of messages, and any demand that was declared, to the demand to plan for."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from cacd_bootstrap.planning.demand import Demand
from cacd_bootstrap.planning.pairs import Weights

MESSAGES_PER_PEER = 40  # several a link are enough to tell heavy pairs from chance
HELD_OUT = 0.3


class Row(NamedTuple):
    """`src` sent `scale` times these numbers of messages."""

    src: str
    scale: float
    weights: Mapping[str, float]


class Split(NamedTuple):
    """A plan made from `seen` and scored on `unseen` gets no credit for fitting chance."""

    seen: Demand
    unseen: Demand
    unseen_messages: float
    seen_variance: float


def enough_messages(members: int) -> int:
    return MESSAGES_PER_PEER * max(1, members)


def weighted_pairs(rows: Iterable[Row]) -> Iterator[tuple[str, str, float]]:
    for src, scale, weights in rows:
        for dst, weight in weights.items():
            yield src, dst, scale * weight


def marginals(rows: Iterable[Row]) -> tuple[dict[str, float], dict[str, float]]:
    """What each peer sent, and what each received."""
    sent: dict[str, float] = defaultdict(float)
    received: dict[str, float] = defaultdict(float)
    for src, dst, weight in weighted_pairs(rows):
        if weight:
            sent[src] += weight
            received[dst] += weight
    return sent, received


class Evidence:
    """The declared demand stands in for the messages that are still missing to make enough."""

    def __init__(self, members: list[str], rows: Iterable[Row], declared: Demand | None) -> None:
        index = {name: position for position, name in enumerate(members)}
        found = [
            (index[src], index[dst], weight)
            for src, dst, weight in weighted_pairs(rows)
            if src in index and dst in index
        ]
        self._members = members
        self._src, self._dst, self._counts = np.array(found).reshape(-1, 3).T
        missing = enough_messages(len(members)) - float(self._counts.sum())
        self._declared = declared.among(members) if declared and missing > 0 else None
        self._stand_in = missing if self._declared else 0

    @property
    def exists(self) -> bool:
        return bool(self._declared or self._counts.size)

    @property
    def variance(self) -> float:
        """The sampling variance of the demand's weights, summed. A declared demand adds none."""
        counted = float(self._counts.sum())
        return counted / (counted + self._stand_in) ** 2 if counted else 0

    def demand(self) -> Demand:
        return self._blend(self._counts, self._stand_in)

    def split(self, seed: int) -> Split | None:
        """Each message falls on one side by chance. None if a side would be empty."""
        rng = np.random.default_rng(seed)
        whole = np.floor(self._counts + rng.random(len(self._counts))).astype(np.int64)
        unseen = rng.binomial(whole, HELD_OUT).astype(np.float64)
        seen = whole - unseen
        if not (self._declared or (seen.any() and unseen.any())):
            return None
        return Split(
            self._blend(seen, self._stand_in * (1 - HELD_OUT)),
            self._blend(unseen, self._stand_in * HELD_OUT),
            float(unseen.sum()) + self._stand_in * HELD_OUT,
            self.variance / (1 - HELD_OUT),
        )

    def _blend(self, counts: Weights, stand_in: float) -> Demand:
        declared = self._declared
        if declared is None:
            return Demand.from_arrays(self._members, self._src, self._dst, counts)
        if not counts.any():
            return declared
        return Demand.from_arrays(
            self._members,
            np.append(self._src, declared.src),
            np.append(self._dst, declared.dst),
            np.append(counts, declared.weight * stand_in),
        )

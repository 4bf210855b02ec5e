"""Who sends how much to whom."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from cacd_bootstrap.planning import pairs
from cacd_bootstrap.planning.pairs import Indices, Pairs, Weights
from cacd_node import limits
from cacd_node.errors import InvalidArgument
from cacd_node.wire.names import is_name, name_like


@dataclass(frozen=True, eq=False, repr=False)
class Demand:
    """A sparse traffic matrix without self pairs. Where nobody has demand, everybody's is equal."""

    names: list[str]
    src: Indices
    dst: Indices
    weight: Weights  # each pair's share of the traffic
    # The marginals, each on any scale. A product's are those that it was given: they ignore
    # both the sampling of its pairs and the removal of its self pairs.
    sent: Weights
    received: Weights
    is_product: bool
    # A part of a larger demand inherits its peer names, because colliding ones are numbered.
    inherited_peer_names: list[str] | None = None

    def __post_init__(self) -> None:
        for array in (self.src, self.dst, self.weight, self.sent, self.received):
            array.setflags(write=False)

    @classmethod
    def from_arrays(
        cls, names: Iterable[str], src: ArrayLike, dst: ArrayLike, weight: ArrayLike
    ) -> Self:
        """`src` and `dst` index `names`. Repeated pairs add up and self pairs are dropped."""
        names = list(names)
        found = pairs.merged(len(names), src, dst, _checked(weight))
        if not found.weight.size:
            return cls.uniform(names)
        sent = np.bincount(found.src, found.weight, len(names)).astype(np.float64)
        received = np.bincount(found.dst, found.weight, len(names)).astype(np.float64)
        return cls(names, *_normalised(found), sent, received, is_product=False)

    @classmethod
    def product(cls, names: Iterable[str], sent: ArrayLike, received: ArrayLike) -> Self:
        """Senders and receivers are independent, with these marginals."""
        names = list(names)
        out, into = pairs.rescaled(_checked(sent)), pairs.rescaled(_checked(received))
        if not (out.any() and into.any()):
            out = into = np.ones(len(names))
        return cls(names, *_normalised(pairs.product(out, into)), out, into, is_product=True)

    @classmethod
    def uniform(cls, names: Iterable[str]) -> Self:
        names = list(names)
        return cls.product(names, np.ones(len(names)), np.ones(len(names)))

    @classmethod
    def zipf(cls, nodes: int, exponent: float, seed: int) -> Self:
        """The paper's demand: two Zipf marginals, each under its own permutation of the peers."""
        if not 0 <= exponent < math.inf:
            raise InvalidArgument(f"the Zipf exponent is {exponent}: use a number from 0 up")
        digits = max(2, len(str(nodes)))
        names = [f"peer-{number:0{digits}}" for number in range(1, nodes + 1)]
        by_rank = np.arange(1.0, nodes + 1) ** -exponent
        rng = np.random.default_rng(seed)
        return cls.product(names, rng.permutation(by_rank), rng.permutation(by_rank))

    @property
    def sampled(self) -> bool:
        """Whether the pairs are a sample of the traffic. The marginals never are."""
        return self.is_product and len(self.names) > pairs.MAX_EXACT_PRODUCT

    @cached_property
    def source_entropy(self) -> float:
        return _entropy(self.sent)

    @cached_property
    def destination_entropy(self) -> float:
        return _entropy(self.received)

    @property
    def entropy(self) -> float:
        """H, the lower entropy of the two marginals, in bits."""
        return min(self.source_entropy, self.destination_entropy)

    @property
    def marginal(self) -> Weights:
        """The marginal with the lower entropy; the destinations' on a tie."""
        return self.sent if self.source_entropy < self.destination_entropy else self.received

    @property
    def activity(self) -> Weights:
        """Each peer's share of all sending and receiving."""
        return np.asarray((self.sent / self.sent.sum() + self.received / self.received.sum()) / 2)

    def rows(self) -> Iterator[tuple[str, str, float]]:
        """Each pair by its names, with its weight."""
        columns = self.src.tolist(), self.dst.tolist(), self.weight.tolist()
        for src, dst, weight in zip(*columns, strict=True):
            yield self.names[src], self.names[dst], weight

    def with_peer_names(self) -> Self:
        """The same demand under unique, valid, lower-case peer names."""
        return replace(self, names=self._peer_names)

    def among(self, names: Iterable[str]) -> Self:
        """The demand between exactly these peers, known by their own names or their peer names."""
        names = list(names)
        known = self._index
        return self._select(names, [known.get(n, known.get(n.lower(), -1)) for n in names])

    def busiest(self, count: int) -> Self:
        """The demand between the peers that send and receive the most, in their present order."""
        if count >= len(self.names):
            return self
        ranking = np.lexsort((np.argsort(alphabetical(self.names)), -self.activity))
        chosen = sorted(ranking[:count].tolist())
        part = self._select([self.names[index] for index in chosen], chosen)
        return replace(part, inherited_peer_names=[self._peer_names[index] for index in chosen])

    def sample(self, count: int, rng: np.random.Generator) -> list[tuple[str, str]]:
        """Independent draws of (source, destination). Fewer than two peers give none."""
        if not self.weight.size:
            return []
        drawn = self._cumulative.searchsorted(rng.random(count), side="right")
        ends = zip(self.src[drawn].tolist(), self.dst[drawn].tolist(), strict=True)
        return [(self.names[src], self.names[dst]) for src, dst in ends]

    def _select(self, names: list[str], indices: list[int]) -> Self:
        """`indices` says where each of `names` is now; -1, the slot appended here, is nowhere."""
        if self.is_product:
            sent, received = np.append(self.sent, 0), np.append(self.received, 0)
            return self.product(names, sent[indices], received[indices])
        moved_to = np.full(len(self.names) + 1, -1)
        moved_to[indices] = np.arange(len(names))
        src, dst = moved_to[self.src], moved_to[self.dst]
        kept = (src >= 0) & (dst >= 0)
        return self.from_arrays(names, src[kept], dst[kept], self.weight[kept])

    @cached_property
    def _cumulative(self) -> Weights:
        running = self.weight.cumsum()
        return np.asarray(running / running[-1])

    @cached_property
    def _peer_names(self) -> list[str]:
        return self.inherited_peer_names or _peer_names(self.names)

    @cached_property
    def _index(self) -> dict[str, int]:
        spellings = (self._peer_names, [name.lower() for name in self.names], self.names)
        return {name: index for names in spellings for index, name in enumerate(names)}


def alphabetical(names: Sequence[str]) -> list[int]:
    """The indices of `names`, in an order that owes nothing to the order of a file's rows."""
    return sorted(range(len(names)), key=lambda index: names[index].lower())


def _checked(weights: ArrayLike) -> Weights:
    array = np.asarray(weights, np.float64)
    if not (np.isfinite(array) & (array >= 0)).all():
        raise InvalidArgument("a weight is negative or not finite")
    return array


def _normalised(found: Pairs) -> Pairs:
    return found._replace(weight=found.weight / found.weight.sum())


def _entropy(weights: Weights) -> float:
    # Sorted, so that two permutations of one distribution tie exactly.
    shares = np.sort(weights)
    shares /= shares.sum()
    shares = shares[shares > 0]
    return abs(float((shares * np.log2(shares)).sum()))


def _peer_names(names: Sequence[str]) -> list[str]:
    """A valid name keeps itself. Others take the nearest one, with a number if it is taken."""
    chosen = [""] * len(names)
    taken: set[str] = set()
    last_number: dict[str, int] = {}
    for index in sorted(alphabetical(names), key=lambda index: not is_name(names[index].lower())):
        name = nearest = name_like(names[index])
        while name in taken:
            last_number[nearest] = last_number.get(nearest, 1) + 1
            suffix = f"-{last_number[nearest]}"
            name = nearest[: limits.MAX_NAME - len(suffix)] + suffix
        taken.add(name)
        chosen[index] = name
    return chosen

"""Weighted pairs of peers, as three parallel arrays."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

Indices = NDArray[np.int32]
Weights = NDArray[np.float64]

MAX_EXACT_PRODUCT = 1000  # this many peers make a million pairs; a larger product is sampled
PRODUCT_SAMPLES = 1_000_000
# A share below this is too small for any figure to show, and two of them could multiply to zero.
_NEGLIGIBLE = 2.0**-200


class Pairs(NamedTuple):
    src: Indices
    dst: Indices
    weight: Weights


def rescaled(weights: ArrayLike) -> Weights:
    """The same proportions, scaled so that no sum overflows. A power of two rounds nothing."""
    array = np.asarray(weights, np.float64)
    _, exponent = np.frexp(array.max(initial=0))
    return np.asarray(np.ldexp(array, -exponent))


def merged(count: int, src: ArrayLike, dst: ArrayLike, weight: ArrayLike) -> Pairs:
    """Each pair of two different peers once, with the sum of its weights if that is positive."""
    senders, receivers = np.asarray(src, np.int64), np.asarray(dst, np.int64)
    weights = rescaled(np.where(senders == receivers, 0, np.asarray(weight, np.float64)))
    kept = weights > 0
    keys, slots = np.unique((senders * count + receivers)[kept], return_inverse=True)
    sums = np.bincount(slots, weights[kept]).astype(np.float64)
    return Pairs((keys // count).astype(np.int32), (keys % count).astype(np.int32), sums)


def product(sent: Weights, received: Weights) -> Pairs:
    """Independent senders and receivers, given that the two differ.

    A peer that holds all of both marginals would have nobody to talk to, so it talks to everyone.
    """
    count = len(sent)
    if count < 2:
        return merged(count, [], [], [])
    sent, received = _shares(sent), _shares(received)
    if np.count_nonzero(sent + received) == 1:
        sent, received = sent + _NEGLIGIBLE, received + _NEGLIGIBLE
    if count > MAX_EXACT_PRODUCT:
        return merged(count, *_draw(sent, received), np.ones(PRODUCT_SAMPLES))
    matrix = np.outer(sent, received)
    np.fill_diagonal(matrix, 0)
    src, dst = np.nonzero(matrix)
    return Pairs(src.astype(np.int32), dst.astype(np.int32), matrix[src, dst])


def _shares(weights: Weights) -> Weights:
    shares = weights / weights.sum()
    return np.where(shares < _NEGLIGIBLE, 0, shares)


def _draw(sent: Weights, received: Weights) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    rng = np.random.default_rng(0)  # the sample is part of the demand, so it never varies

    def choose(weights: Weights, size: int) -> NDArray[np.int64]:
        return rng.choice(len(weights), size, p=weights / weights.sum())

    # Redrawing self pairs might never end for the heaviest receiver, so it is handled apart.
    # For any other sender, a draw succeeds at least half of the time.
    heaviest = received.argmax()
    rest = received.copy()
    rest[heaviest] = 0
    reachable = 1 - received
    reachable[heaviest] = rest.sum()
    src = choose(sent * reachable, PRODUCT_SAMPLES)
    dst = src.copy()
    if (from_heaviest := np.flatnonzero(src == heaviest)).size:
        dst[from_heaviest] = choose(rest, from_heaviest.size)
    while (clashes := np.flatnonzero(src == dst)).size:
        dst[clashes] = choose(received, clashes.size)
    return src, dst

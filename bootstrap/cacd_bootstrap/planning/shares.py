"""From a marginal to shares of the ring that keep every peer under a cap on its links."""

import numpy as np
from numpy.typing import NDArray

from cacd_bootstrap.planning.pairs import Weights
from cacd_node.overlay.ring import RING

UNIFORM_FLOOR = 0.1  # this much of the ring is shared equally, so no quiet peer is far
# A peer with k fair shares has about 3k links, and these for its ring and its segment's ends.
_LINKS_PER_SHARE, _FIXED_LINKS = 3, 5
_ROUNDS = 12  # after this many trims, more of the ring is shared equally
_TRIM_MARGIN = 0.9  # each trim moves every later segment, which can tip another peer over


def capped_shares(marginal: Weights, shift: int, cap: int) -> Weights:
    """`marginal` is in ring order. If nothing less meets the cap, the shares are equal."""
    count = len(marginal)
    largest = max(1, (cap - _FIXED_LINKS) / _LINKS_PER_SHARE) / count if cap < count - 1 else 1
    for floor in (UNIFORM_FLOOR, 0.3, 0.6, 0.85):
        shares = _flattened((1 - floor) * marginal / marginal.sum() + floor / count, largest)
        for _ in range(_ROUNDS):
            links = degrees(shares, shift)
            if links.max() <= cap:
                return shares
            trimmed = np.maximum(shares * _TRIM_MARGIN * cap / links, floor / count)
            shares = np.where(links > cap, trimmed, shares)
            shares /= shares.sum()
    return np.full(count, 1 / count)


def _flattened(shares: Weights, largest: float) -> Weights:
    """No share above `largest`; the others grow in proportion."""
    descending = np.sort(shares)[::-1]
    scales = (1 - largest * np.arange(len(shares))) / descending[::-1].cumsum()[::-1]
    fits = descending * scales <= largest * (1 + 1e-9)
    return np.minimum(shares * float(scales[np.argmax(fits)]), largest)


def distinct(values: NDArray[np.int64]) -> NDArray[np.int64]:
    """From numpy 2.3 on, `np.unique` hashes, which takes many times as long as sorting."""
    ascending = np.sort(values, axis=None)
    return ascending[np.diff(ascending, prepend=ascending[:1] - 1) > 0]


def degrees(shares: Weights, shift: int) -> NDArray[np.int64]:
    """This is a hundred times faster than `Topology`. Rounding can move a boundary a point."""
    count = len(shares)
    bounds = np.rint(np.append(0, shares.cumsum()) / shares.sum() * RING).astype(np.int64)

    def owner(offsets: NDArray[np.int64]) -> NDArray[np.int64]:
        """Indices run on past the last peer, for each further turn of the ring."""
        turns, within = np.divmod(offsets, RING)
        return np.asarray(turns * count + bounds.searchsorted(within, side="right") - 1)

    # Every left or right link is a backward link of its other end.
    first, last = owner(2 * bounds[:-1] + shift), owner(2 * bounds[1:] + shift - 1)
    met = last - first + 1
    peers = np.arange(count)
    a = np.append(np.repeat(peers, met), peers)
    b = np.append(np.repeat(first - met.cumsum() + met, met) + np.arange(met.sum()), peers + 1)
    b %= count
    links = distinct((np.minimum(a, b) * count + np.maximum(a, b))[a != b])
    return np.bincount(np.append(links // count, links % count), minlength=count)

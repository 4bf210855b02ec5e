"""For many pairs of segments at once, the fewest doublings after which one meets the other."""

import numpy as np
from numpy.typing import NDArray

from cacd_node.overlay.ring import MASK, RING

_BLOCK = 8_192  # pairs, so that their arrays stay in the processor's cache


def distances(a: NDArray[np.int64], b: NDArray[np.int64]) -> NDArray[np.int64]:
    """`a` and `b` have a segment in each row, as its start and its length."""
    found = np.empty(len(a), np.int64)
    for first in range(0, len(a), _BLOCK):
        block = slice(first, first + _BLOCK)
        found[block] = np.minimum(_doublings(a[block], b[block]), _doublings(b[block], a[block]))
    return found


def _doublings(doubled: NDArray[np.int64], fixed: NDArray[np.int64]) -> NDArray[np.int64]:
    """The fewest after which `doubled` meets `fixed`."""
    (start, span), (goal, length) = doubled.T, fixed.T.copy()
    doublings, apart = np.zeros(len(start), np.int64), np.ones(len(start), bool)
    while True:
        apart &= ((goal - start) & MASK >= span) & ((start - goal) & MASK >= length)
        if not apart.any():
            return doublings
        doublings += apart
        start, span = 2 * start & MASK, np.minimum(2 * span, RING)

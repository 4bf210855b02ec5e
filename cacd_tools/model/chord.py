"""Chord, as a baseline: random ids, a finger for each power of two, and greedy routing."""

import numpy as np
from numpy.typing import NDArray

from cacd_bootstrap.planning.pairs import Indices
from cacd_bootstrap.planning.shares import distinct
from cacd_node.overlay.ring import BITS, MASK, RING

_Integers = NDArray[np.int64]


class Chord:
    """Peers are known by their rank on the ring, and a link by its start and its reach in ranks."""

    def __init__(self, ids: _Integers) -> None:
        self._count = count = len(ids)
        self._rank = np.argsort(np.argsort(ids))
        self._ids = np.sort(ids)
        ranks = np.arange(count)
        reaches = [
            (self._ids.searchsorted((self._ids + (1 << k)) & MASK) - ranks) % count
            for k in range(BITS)
        ]
        # Every peer gets a reach of zero, which some have anyway, so that all count alike.
        self._fingers = distinct(ranks * count + np.array([0 * ranks, *reaches]))
        start, reach = np.divmod(self._fingers, count)
        backwards = (start + reach) % count * count + -reach % count
        self._both_ways = distinct(np.append(self._fingers, backwards))
        degrees = np.bincount(self._both_ways // count) - 1
        self.links = int(degrees.sum()) // 2
        self.max_degree = int(degrees.max())

    @classmethod
    def random(cls, count: int, seed: int) -> "Chord":
        return cls(np.random.default_rng(seed).choice(RING, count, replace=False))

    def hops(self, src: Indices, dst: Indices, *, both_ways: bool) -> _Integers:
        """The sender knows the destination's id, so the last finger can land on it."""
        here, goal = self._rank[src], self._rank[dst]
        step = self._nearest_link if both_ways else self._furthest_finger
        hops = np.zeros(len(here), np.int64)
        while (moving := np.flatnonzero(here != goal)).size:
            here[moving] = step(here[moving], goal[moving])
            hops[moving] += 1
        return hops

    def _furthest_finger(self, here: _Integers, goal: _Integers) -> _Integers:
        """Only fingers that do not pass the goal count."""
        found = self._fingers.searchsorted(self._link_to(here, goal), side="right") - 1
        return np.asarray((here + self._fingers[found]) % self._count)

    def _nearest_link(self, here: _Integers, goal: _Integers) -> _Integers:
        """Both ring neighbours are linked, so the goal always lies between two links."""
        links, wanted = self._both_ways, self._link_to(here, goal)
        before = (here + links[links.searchsorted(wanted, side="right") - 1]) % self._count
        after = (here + links[links.searchsorted(wanted)]) % self._count
        short_by = (self._ids[goal] - self._ids[before]) & MASK
        past_by = (self._ids[after] - self._ids[goal]) & MASK
        return np.asarray(np.where(short_by <= past_by, before, after))

    def _link_to(self, here: _Integers, goal: _Integers) -> _Integers:
        return np.asarray(here * self._count + (goal - here) % self._count)

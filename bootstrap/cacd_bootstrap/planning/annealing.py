"""Simulated annealing of direct links, in a model where a pair is one, two or three hops apart."""

from collections.abc import Collection
from itertools import zip_longest
from math import inf

import numpy as np
from numpy.typing import NDArray

from cacd_bootstrap.planning.demand import Demand
from cacd_bootstrap.planning.pairs import Weights
from cacd_node.overlay.topology import Pair, Topology, ordered

_HYSTERESIS = 1.1  # links that exist get this bonus; much more, and no hub could start to grow
_OFFERED = 0.1  # this part of the steps may move both ends of a link


class Annealer:
    """Moves a topology's direct links. Peers are indices into the demand's names.

    A link saves its own pair a hop or two. It also saves a hop for each pair that it brings
    within two, which is what a ranking of pairs cannot see, and what makes hubs grow.
    """

    def __init__(
        self,
        topology: Topology,
        demand: Demand,
        existing: Collection[Pair],
        barred: Collection[Pair],
    ) -> None:
        self._names = demand.names
        self._index = {name: position for position, name in enumerate(demand.names)}
        count = len(demand.names)
        self._weight = np.zeros((count, count))
        self._weight[demand.src, demand.dst] = demand.weight
        self._weight += self._weight.T
        # The direct links come first, so that a step can name one by its slot.
        self._slots = len(topology.direct)
        fixed = sorted(set(topology.links()) - set(topology.direct))
        self._ends = self._indices([*topology.direct, *fixed])
        self._linked = self._matrix(self._ends)
        self._allowed = ~(self._matrix(self._indices(barred)) | np.eye(count, dtype=bool))
        self._bias = np.where(self._matrix(self._indices(existing)), _HYSTERESIS, 1)
        self.degrees: NDArray[np.int64] = self._linked.sum(axis=1)
        # For each pair, its paths of one or two hops, and its weight if there is none.
        self._paths = np.array([self._linked[row].sum(axis=0) + row for row in self._linked])
        self._far = self._weight * (self._paths == 0)

    @property
    def far_share(self) -> float:
        """The share of the traffic whose ends are over two hops apart."""
        return float(self._far.sum() / 2)

    def sweep(self, temperature: float, caps: NDArray[np.int64], rng: np.random.Generator) -> None:
        """Takes one step for each direct link. A peer at its cap gains none, and one over it sheds.

        Most steps keep one end of their link. The rest offer it to the peers of the costliest
        pairs, which may have no link of their own to move.
        """
        costs = (self._weight * ~self._linked + self._far) * self._allowed
        needy = np.argsort(-costs.max(axis=1), kind="stable")[: int(self._slots * _OFFERED)]
        for slot, offered_to in zip_longest(rng.permutation(self._slots).tolist(), needy.tolist()):
            a, b = self._ends[slot, :: 1 if rng.random() < 0.5 else -1].tolist()
            self._change(a, b, -1)
            self._ends[slot] = a  # a loop saves nothing, so the slot is as good as empty
            has_room = self.degrees < caps
            if not has_room[a]:
                a, b = b, a
            noise = temperature * rng.gumbel(size=len(caps))
            worth, link = self._best_link(a, has_room, noise)
            if offered_to is not None and has_room[offered_to]:
                worth, link = max((worth, link), self._best_link(offered_to, has_room, noise))
            self._ends[slot] = link = link if worth > -inf else (a, b)
            self._change(*link, 1)

    def direct(self) -> list[Pair]:
        """The most useful first."""
        ends = self._ends[: self._slots]
        sole = self._weight * (self._paths == 1)
        a, b = ends.T
        losses = self._weight[a, b] + sole[a, b]
        losses += (sole[a] * self._linked[b] + sole[b] * self._linked[a]).sum(axis=1)
        best_first = ends[np.argsort(-losses, kind="stable")].tolist()
        return [ordered(self._names[a], self._names[b]) for a, b in best_first]

    def _best_link(
        self, peer: int, has_room: NDArray[np.bool_], noise: Weights
    ) -> tuple[float, tuple[int, int]]:
        """With Gumbel noise, a link's chance grows exponentially with the hops that it saves."""
        usable = has_room & self._allowed[peer] & ~self._linked[peer]
        worth = np.where(usable, self._savings(peer) * self._bias[peer] + noise, -inf)
        other = int(worth.argmax())
        return float(worth[other]), (peer, other)

    def _savings(self, peer: int) -> Weights:
        """The hops that a link from `peer` to each other peer would save."""
        far, ends = self._far[peer], self._ends
        for_peer = np.bincount(ends.ravel(), far[ends[:, ::-1].ravel()], len(far))
        for_other = self._far[self._linked[peer]].sum(axis=0)
        return np.asarray(self._weight[peer] + far + for_peer + for_other)

    def _change(self, a: int, b: int, by: int) -> None:
        """Adds a link with 1, and removes it with -1."""
        linked, paths = self._linked, self._paths
        linked[a, b] = linked[b, a] = False
        for here, there in ((a, b), (b, a)):
            paths[here] += by * linked[there]
            paths[here, there] += by
        for here in (a, b):
            paths[:, here] = paths[here]
            self._far[here] = self._far[:, here] = self._weight[here] * (paths[here] == 0)
            self.degrees[here] += by
        linked[a, b] = linked[b, a] = by > 0

    def _indices(self, pairs: Collection[Pair]) -> NDArray[np.intp]:
        index = self._index
        known = [(index[a], index[b]) for a, b in pairs if a in index and b in index]
        return np.array(known, np.intp).reshape(-1, 2)

    def _matrix(self, ends: NDArray[np.intp]) -> NDArray[np.bool_]:
        matrix = np.zeros(self._weight.shape, bool)
        matrix[ends, ends[:, ::-1]] = True
        return matrix

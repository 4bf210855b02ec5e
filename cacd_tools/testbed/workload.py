"""Who sends the next message to whom."""

from collections.abc import Iterator

import numpy as np

from cacd_bootstrap.planning.demand import Demand
from cacd_node.overlay.topology import Pair

SAMPLE_BATCH = 4096


class Workload:
    def __init__(self, demand: Demand, seed: int) -> None:
        self._seed = seed
        self._pairs = _drawn_from(demand, np.random.default_rng(seed))
        self._played_by = {name: name for name in demand.names}

    def draw(self) -> Pair:
        src, dst = next(self._pairs)
        return self._played_by[src], self._played_by[dst]

    def shift(self) -> None:
        """Permute the names in one random cycle, so that no peer keeps its part."""
        # The plain seed would repeat the permutation of Zipf demand.
        rng = np.random.default_rng([self._seed, 1])
        names = list(self._played_by)
        cycle = [names[index] for index in rng.permutation(len(names))]
        self._played_by = dict(zip(cycle, cycle[1:] + cycle[:1], strict=True))


def _drawn_from(demand: Demand, rng: np.random.Generator) -> Iterator[Pair]:
    while True:
        yield from demand.sample(SAMPLE_BATCH, rng)

"""What the testbed breaks on purpose, and when."""

import random
from collections.abc import Collection
from typing import NamedTuple

from cacd_node.errors import InvalidArgument

FEWEST_SURVIVORS = 2


class Faults(NamedTuple):
    at: float  # seconds into the traffic
    victims: frozenset[str]
    cut_fraction: float


def choose_victims(
    names: list[str], count: int, seed: int, behind_nat: Collection[str] = ()
) -> frozenset[str]:
    """One public peer is spared where there is NAT, since leaves cannot do without a home."""
    if count > len(names) - FEWEST_SURVIVORS:
        raise InvalidArgument(
            f"--kill {count} leaves fewer than {FEWEST_SURVIVORS} of the {len(names)} peers"
        )
    rng = random.Random(seed)
    spared = rng.choice([name for name in names if name not in behind_nat]) if behind_nat else None
    return frozenset(rng.sample([name for name in names if name != spared], count))

"""What the testbed breaks on purpose, and when."""

import random
from typing import NamedTuple

from cacd_node.errors import InvalidArgument

FEWEST_SURVIVORS = 2


class Faults(NamedTuple):
    at: float  # seconds into the traffic
    victims: frozenset[str]
    cut_fraction: float


def choose_victims(names: list[str], count: int, seed: int) -> frozenset[str]:
    if count > len(names) - FEWEST_SURVIVORS:
        raise InvalidArgument(
            f"--kill {count} leaves fewer than {FEWEST_SURVIVORS} of the {len(names)} peers"
        )
    return frozenset(random.Random(seed).sample(names, count))

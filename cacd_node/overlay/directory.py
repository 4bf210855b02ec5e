"""Where a name's record is served: at the same points in its own zone and across the overlay."""

from collections.abc import Sequence
from hashlib import sha256

from cacd_node import limits
from cacd_node.overlay.ring import BITS

_REPLICAS = range(limits.DIRECTORY_REPLICAS)


def record_points(name: str, replicas: Sequence[int] = _REPLICAS) -> list[int]:
    return [
        int.from_bytes(sha256(f"{replica}:{name}".encode()).digest()[: BITS // 8])
        for replica in replicas
    ]


def record_zones(name: str, public_zones: Sequence[int], count: int = len(_REPLICAS)) -> list[int]:
    """The zone of each point. They go round the zones, so that no one's loss takes a record."""
    ranked = sorted(public_zones, key=lambda zone: sha256(f"{zone}/{name}".encode()).digest())
    return (ranked * count)[:count]

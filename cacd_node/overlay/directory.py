"""Where on the ring a name's record is served."""

from hashlib import sha256

from cacd_node import limits
from cacd_node.overlay.ring import BITS


def record_points(name: str) -> list[int]:
    return [
        int.from_bytes(sha256(f"{replica}:{name}".encode()).digest()[: BITS // 8])
        for replica in range(limits.DIRECTORY_REPLICAS)
    ]

"""The peers of a plan, as every format describes them."""

from typing import TypedDict

from cacd_bootstrap.planning.planner import Plan
from cacd_node.overlay.ring import RING


class PlacedPeer(TypedDict):
    name: str
    start: float  # this and the length are shares of the ring
    length: float
    codeword: str


def placed_peers(plan: Plan) -> list[PlacedPeer]:
    """Peers are listed in ring order, from the shift on."""
    segments = plan.topology.layout.segments.items()
    return [
        {
            "name": name,
            "start": segment.start / RING,
            "length": segment.length / RING,
            "codeword": str(segment.codeword),
        }
        for name, segment in sorted(segments, key=lambda item: item[1].start < plan.shift)
    ]

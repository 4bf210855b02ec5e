"""The peers and links of a plan, as every format describes them."""

from typing import TypedDict

from cacd_bootstrap.planning.planner import Plan
from cacd_node.overlay.ring import RING
from cacd_node.overlay.topology import BACKWARD, Topology, kind_names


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


def link_kinds(topology: Topology, a: str, b: str) -> list[str]:
    """ "backward" is left out: it is only a left or right link seen from its other end."""
    return kind_names((topology.adjacent[a][b] | topology.adjacent[b][a]) & ~BACKWARD)

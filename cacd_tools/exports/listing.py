"""The peers of a plan, as every format describes them."""

from typing import NotRequired, TypedDict

from cacd_bootstrap.planning.planner import Plan
from cacd_node import limits
from cacd_node.overlay.ring import RING
from cacd_tools.model.zoning import ZonedPlan


class PlacedPeer(TypedDict):
    name: str
    start: float  # this and the length are shares of its zone's ring, and 0 for a leaf
    length: float
    codeword: str
    # Only a plan with zones or leaves has these.
    zone: NotRequired[str]
    place: NotRequired[str]
    role: NotRequired[str]
    homes: NotRequired[list[str]]


def placed_peers(plan: Plan) -> list[PlacedPeer]:
    """Peers are listed zone by zone: in ring order from the shift on, and then the leaves."""
    topology = plan.topology
    shifts = [zone.shift for zone in plan.zones] if isinstance(plan, ZonedPlan) else [plan.shift]

    def position(name: str) -> tuple[int, str, bool]:
        zone, start = topology.zone_of(name), topology.layout.segments[name].start
        return zone, name if name in topology.leaves else "", start < shifts[zone]

    return [_described(plan, name) for name in sorted(topology.layout.names, key=position)]


def _described(plan: Plan, name: str) -> PlacedPeer:
    topology = plan.topology
    start, length = (0, 0) if name in topology.leaves else topology.layout.segments[name]
    peer = PlacedPeer(
        name=name, start=start / RING, length=length / RING, codeword=topology.codeword(name)
    )
    if isinstance(plan, ZonedPlan):
        peer["zone"] = plan.zones[topology.zone_of(name)].name
        peer["place"] = plan.places[name]
        peer["role"] = "leaf" if name in topology.leaves else "relay"
        peer["homes"] = list(topology.leaves.get(name, ())[: limits.HOMES_IN_USE])
    return peer

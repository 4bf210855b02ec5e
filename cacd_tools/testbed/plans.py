"""Turns the admin API's topology into the one that the model routes over."""

from collections import defaultdict
from typing import Any

from cacd_node.overlay.layout import Layout
from cacd_node.overlay.ring import Segment
from cacd_node.overlay.topology import Topology
from cacd_node.overlay.zones import Leaf, ZonedTopology, Zoning


def topology_of(plan: dict[str, Any]) -> Topology:
    rings: dict[int, dict[str, Segment]] = defaultdict(dict)
    leaves, homes = {}, {}
    for peer in plan["peers"]:
        name, zone = peer["name"], peer.get("zone", 0)
        segment = Segment(peer["start"], peer["length"])
        if peer.get("leaf"):
            leaves[name] = Leaf(zone, segment)
        else:
            rings[zone][name] = segment
        if peer.get("homes"):
            homes[name] = peer["homes"]
    if not (zones := plan.get("zones")):
        return Topology(Layout(rings[0]), plan["direct"])
    zoning = Zoning(
        {zone: Layout(segments) for zone, segments in rings.items()},
        {zone["number"] for zone in zones if zone["site"]},
        {(zone["number"], other): time for zone in zones for other, time in zone["round_trips"]},
        leaves,
        homes,
        {(a, b) for a, b in plan["bridges"]},
    )
    return ZonedTopology(zoning, plan["direct"])

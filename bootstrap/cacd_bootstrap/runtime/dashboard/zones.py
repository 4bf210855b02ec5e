"""The zones that the page draws, and the round trips between them."""

from collections import Counter
from collections.abc import Sequence
from heapq import nlargest
from itertools import combinations
from math import inf
from typing import Any

from cacd_bootstrap.core.listing import PeerStatus
from cacd_bootstrap.core.overlay import Overlay
from cacd_bootstrap.runtime.dashboard import limits
from cacd_bootstrap.runtime.dashboard.heat import rounded
from cacd_node.overlay.backbone import between


def zones_of(overlay: Overlay, peers: Sequence[PeerStatus]) -> dict[str, Any] | None:
    """A flat overlay has none. Each of the `round_trips` is two zones' names, and seconds."""
    graph = overlay.topology
    if not graph.is_zoned:
        return None
    names = {zone: overlay.zones[zone].name for zone in sorted(graph.rings)}
    leaves, sites = Counter(map(graph.zone_of, graph.leaves)), graph.backbone.sites
    troubled = {peer.zone for peer in peers if peer.trouble and peer.role == "relay"}

    def rank(zone: int) -> tuple[bool, bool, int]:
        """Sites hang from the public zones, so a picture without those would show no link."""
        return zone not in sites, names[zone] in troubled, len(graph.rings[zone])

    drawn = sorted(nlargest(limits.MAX_ZONES, names, key=rank))
    return {
        "count": len(names),
        "sites": len(sites),
        "leaves": len(graph.leaves),
        "drawn": [
            {
                "name": names[zone],
                "site": zone in sites,
                "troubled": names[zone] in troubled,
                "relays": len(graph.rings[zone]),
                "leaves": leaves[zone],
            }
            for zone in drawn
        ],
        "round_trips": [
            (names[a], names[b], time)
            for a, b in combinations(drawn, 2)
            if (time := round_trip(overlay, a, b)) is not None
        ],
    }


def round_trip(overlay: Overlay, a: int, b: int) -> float | None:
    """Between two zones, if it has been measured."""
    time = between(overlay.topology.backbone.round_trips, a, b)
    return None if time == inf else rounded(time)

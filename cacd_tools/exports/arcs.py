"""Where each peer is drawn on the one circle. Several rings are cut open and laid end to end."""

from itertools import groupby
from typing import NamedTuple

from cacd_tools.exports.listing import PlacedPeer

_GAPS = 0.08  # of the circle, shared by the gaps between zones
_WIDEST_GAP = 0.02


class Arc(NamedTuple):
    name: str
    start: float  # this and the length are in turns, clockwise from the top
    length: float
    tip: str = ""
    is_leaf: bool = False

    @property
    def middle(self) -> float:
        return (self.start + self.length / 2) % 1


def arcs(peers: list[PlacedPeer]) -> tuple[list[Arc], list[Arc]]:
    """The arcs of the peers and of the zones. Each zone gets room by its number of peers."""
    if "zone" not in peers[0]:
        return [Arc(peer["name"], peer["start"], peer["length"], _tip(peer)) for peer in peers], []
    members = {zone: list(group) for zone, group in groupby(peers, lambda peer: peer["zone"])}
    gap = min(_WIDEST_GAP, _GAPS / len(members))
    room = (1 - gap * len(members)) / len(peers)
    of_peers, of_zones, start = [], [], gap / 2
    for zone, group in members.items():
        of_zones.append(Arc(zone, start, room * len(group)))
        ring = room * sum(peer["role"] == "relay" for peer in group)
        for peer in group:
            is_leaf = peer["role"] == "leaf"
            length = room if is_leaf else ring * peer["length"]
            of_peers.append(Arc(peer["name"], start, length, _tip(peer), is_leaf))
            start += length
        start += gap
    return of_peers, of_zones


def _tip(peer: PlacedPeer) -> str:
    part = "a leaf" if peer.get("role") == "leaf" else f"{peer['length']:.3%} of the ring"
    zone = f" of {peer['zone']}" if "zone" in peer else ""
    return f"{peer['name']}: {part}{zone}, codeword {peer['codeword']}"

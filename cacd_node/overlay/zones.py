"""Several rings with bridges between them, and the sites and leaves that hang from their relays."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from cacd_node.overlay.backbone import Backbone, RoundTrips, between, homes_in_use
from cacd_node.overlay.layout import Layout
from cacd_node.overlay.ring import Codeword, Segment
from cacd_node.overlay.topology import (
    BRIDGE,
    HOME,
    Neighbour,
    Pair,
    Topology,
    View,
)


class Leaf(NamedTuple):
    zone: int  # that of its first home
    segment: Segment  # it covers nothing, and only gives the leaf a codeword


class Zoning(NamedTuple):
    """Everything about a zoned overlay but its direct links."""

    layouts: Mapping[int, Layout]
    sites: Collection[int]
    round_trips: RoundTrips
    leaves: Mapping[str, Leaf]
    homes: Mapping[str, Sequence[str]]  # of leaves and of members with an uplink; spares last
    bridges: Collection[Pair]

    def between(self, a: int, b: int) -> float:
        return between(self.round_trips, a, b)


def zoned_codeword(zone: int, segment: Segment, *, is_leaf: bool) -> str:
    """A zone's code is the Elias gamma code of its number plus two, so it begins with a 0."""
    number = f"{zone + 2:b}"
    return f"{'1' * is_leaf}{'0' * (len(number) - 1)}{number}{segment.codeword}"


def split_codeword(text: str) -> tuple[int, int] | None:
    """The zone and the point that a zoned codeword stands for, if it is one."""
    text = text.removeprefix("1")
    zeros = len(text) - len(text.lstrip("0"))
    number, rest = text[zeros : 2 * zeros + 1], text[2 * zeros + 1 :]
    return (int(number, 2) - 2, Codeword.parse(rest).point) if zeros and rest else None


class ZonedTopology(Topology):
    """`layout` has every peer's segment, but only those of one of the `rings` tile anything."""

    def __init__(self, zoning: Zoning, direct: Iterable[Pair] = ()) -> None:
        super().__init__(Layout({}))
        self.zoning = zoning
        self.rings = {zone: Topology(layout) for zone, layout in sorted(zoning.layouts.items())}
        self.leaves = {name: zoning.homes.get(name, ()) for name in zoning.leaves}
        self._zones = {name: leaf.zone for name, leaf in zoning.leaves.items()}
        self.adjacent = {name: {} for name in zoning.leaves}
        segments = {name: leaf.segment for name, leaf in zoning.leaves.items()}
        for zone, ring in self.rings.items():
            segments |= ring.layout.segments
            self._zones |= dict.fromkeys(ring.adjacent, zone)
            self.adjacent |= {name: dict(links) for name, links in ring.adjacent.items()}
        self.layout = Layout(segments)
        uplinks = {name: homes for name, homes in zoning.homes.items() if name not in self.leaves}
        self.backbone = Backbone(
            *(self.rings, zoning.sites, zoning.round_trips, zoning.bridges, uplinks),
            lambda name: (self._zones[name], segments[name]),
        )
        for a, b in sorted(zoning.bridges):
            self._link(a, b, BRIDGE, BRIDGE)
        for name, homes in sorted(zoning.homes.items()):
            for home in homes[: homes_in_use(is_leaf=name in self.leaves)]:
                self._link(name, home, HOME, HOME)
        for a, b in direct:
            self.add_direct(a, b)

    def add_direct(self, a: str, b: str) -> bool:
        is_added = super().add_direct(a, b)
        if is_added and self.share_a_ring(a, b):
            self.rings[self._zones[a]].add_direct(a, b)
        return is_added

    def share_a_ring(self, a: str, b: str) -> bool:
        return self._zones[a] == self._zones[b] and a not in self.leaves and b not in self.leaves

    def zone_of(self, name: str) -> int:
        return self._zones[name]

    def codeword(self, name: str) -> str:
        segment = self.layout.segments[name]
        return zoned_codeword(self._zones[name], segment, is_leaf=name in self.leaves)

    def neighbour(self, name: str) -> Neighbour:
        return self.rings[self._zones[name]].neighbour(name)

    def view(self, name: str) -> View:
        if name in self.leaves:
            return View(name, self.layout.segments[name], {})
        if name not in self._views:
            relays = (other for other in self.adjacent[name] if other not in self.leaves)
            exits = self.backbone.exits_of(name, relays, self.zone_of)
            self._views[name] = self.rings[self._zones[name]].view(name)._replace(exits=exits)
        return self._views[name]

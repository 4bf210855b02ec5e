"""Several rings with bridges between them, and the sites and leaves that hang from their relays."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from math import inf
from typing import NamedTuple

from cacd_node import limits
from cacd_node.overlay.layout import Layout
from cacd_node.overlay.ring import Codeword, Segment
from cacd_node.overlay.topology import (
    BRIDGE,
    HOME,
    Border,
    Exits,
    Neighbour,
    Pair,
    Topology,
    View,
)

# There is an entry for (a, b) only if members of zone a can dial zone b.
RoundTrips = Mapping[tuple[int, int], float]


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
        """The round trip between two zones, whichever of them dials."""
        return min(self.round_trips.get((a, b), inf), self.round_trips.get((b, a), inf))


def homes_in_use(*, is_leaf: bool) -> int:
    return limits.HOMES_IN_USE if is_leaf else 1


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
        self.public_zones = [zone for zone in self.rings if zone not in zoning.sites]
        self.leaves = {name: zoning.homes.get(name, ()) for name in zoning.leaves}
        self._zones = {name: leaf.zone for name, leaf in zoning.leaves.items()}
        self.adjacent = {name: {} for name in zoning.leaves}
        segments = {name: leaf.segment for name, leaf in zoning.leaves.items()}
        for zone, ring in self.rings.items():
            segments |= ring.layout.segments
            self._zones |= dict.fromkeys(ring.adjacent, zone)
            self.adjacent |= {name: dict(links) for name, links in ring.adjacent.items()}
        self.layout = Layout(segments)
        self._borders: dict[int, dict[int, dict[str, bool]]] = {zone: {} for zone in self.rings}
        self._uplinks: dict[str, list[str]] = defaultdict(list)  # at both ends, spares too
        self._exits: dict[int, Exits] = {}
        for a, b in sorted(zoning.bridges):
            self._link(a, b, BRIDGE, BRIDGE)
            self._note_borders(a, b, is_spare=False)
        for name, homes in sorted(zoning.homes.items()):
            self._attach(name, homes)
        for a, b in direct:
            self.add_direct(a, b)

    def _attach(self, name: str, homes: Sequence[str]) -> None:
        in_use = homes[: homes_in_use(is_leaf=name in self.leaves)]
        for home in in_use:
            self._link(name, home, HOME, HOME)
        for home in () if name in self.leaves else homes:
            self._uplinks[name].append(home)
            self._uplinks[home].append(name)
            self._note_borders(name, home, is_spare=home not in in_use)

    def _note_borders(self, a: str, b: str, *, is_spare: bool) -> None:
        for near, far in ((a, b), (b, a)):
            borders = self._borders[self._zones[near]].setdefault(self._zones[far], {})
            borders[near] = is_spare and borders.get(near, True)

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
            zone, across = self._zones[name], defaultdict(list)
            for other in dict.fromkeys([*self._uplinks.get(name, ()), *self.adjacent[name]]):
                if other not in self.leaves and self._zones[other] != zone:
                    across[self._zones[other]].append(other)
            exits = self.exits(zone)._replace(across=dict(across))
            self._views[name] = self.rings[zone].view(name)._replace(exits=exits)
        return self._views[name]

    def exits(self, zone: int) -> Exits:
        """What all the members of a zone have in common."""
        if zone not in self._exits:
            routes = {
                other: choices
                for other in self.rings
                if other != zone and (choices := self._next_zones(zone, other))
            }
            borders = {other: self._borders_towards(zone, other) for other in self._borders[zone]}
            self._exits[zone] = Exits(zone, zone in self.zoning.sites, routes, borders, {})
        return self._exits[zone]

    def _borders_towards(self, zone: int, other: int) -> list[Border]:
        borders = sorted(self._borders[zone][other].items(), key=lambda each: each[1])
        return [
            Border(name, self.layout.segments[name], is_spare)
            for name, is_spare in borders[: limits.MAX_BORDERS]
        ]

    def _next_zones(self, zone: int, goal: int) -> list[int]:
        """The goal comes first if a link in use leads there. A site carries no other's packets."""
        borders, sites = self._borders, self.zoning.sites

        def is_standby(a: int, b: int) -> bool:
            return all(borders[a][b].values())

        def onwards(through: int) -> tuple[int, bool, float]:
            """Fewer zones to pass come first, so that no two zones send a packet to each other."""
            if goal in borders[through]:
                return 1, is_standby(through, goal), self.zoning.between(through, goal)
            beyond = [each for each in borders[goal] if each in borders[through]]
            times = [self.zoning.between(through, each) for each in beyond if each not in sites]
            return (2, False, min(times)) if times and goal in sites else (0, False, inf)

        ranked = []
        for through in borders[zone]:
            if through != goal and through not in sites:
                zones_left, ends_on_spares, time = onwards(through)
                if zones_left:
                    time += self.zoning.between(zone, through)
                    is_spare = is_standby(zone, through)
                    ranked.append((is_spare, zones_left, ends_on_spares, time, through))
        choices = [each[-1] for each in sorted(ranked)]
        if goal in borders[zone]:
            choices.insert(int(is_standby(zone, goal)), goal)
        return choices[: limits.MAX_NEXT_ZONES]

"""The overlay in one epoch, and the signed documents that describe it."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

from cacd_bootstrap.core.addresses import from_outside, in_ring
from cacd_bootstrap.core.authority import Authority
from cacd_bootstrap.core.effects import Outbox
from cacd_bootstrap.core.saved import Head, Place, SavedZone
from cacd_bootstrap.files import FORMAT_KEY, ZONED_FORMAT
from cacd_bootstrap.planning.wiring import sites_among
from cacd_node.overlay.directory import record_points, record_zones
from cacd_node.overlay.layout import Layout
from cacd_node.overlay.ring import Segment
from cacd_node.overlay.topology import HOME, Pair, Topology
from cacd_node.overlay.zones import Leaf, ZonedTopology, Zoning
from cacd_node.wire.documents import ANY_LAYOUT, Assignment, Contact, Home, Placed, Record, Zones
from cacd_node.wire.names import Address


def rings_of(places: Mapping[str, Place]) -> dict[int, Layout]:
    rings: dict[int, dict[str, Segment]] = {}
    for name, place in places.items():
        if not place.leaf:
            rings.setdefault(place.zone, {})[name] = place.segment
    return {zone: Layout(rings[zone]) for zone in sorted(rings)}


def leaves_among(places: Mapping[str, Place]) -> dict[str, Leaf]:
    return {name: Leaf(each.zone, each.segment) for name, each in places.items() if each.leaf}


class Overlay:
    """Each epoch has its own immutable overlay. Documents are signed when first asked for."""

    def __init__(
        self,
        authority: Authority,
        head: Head,
        places: Mapping[str, Place],
        direct: Iterable[Pair],
        zones: Mapping[int, SavedZone],
        bridges: Iterable[Pair],
    ) -> None:
        self.head = head
        self.places = places
        self.zones = zones
        self.bridges = set(bridges)
        # Unlike the topology, this keeps a pair that happens to be linked anyway for now.
        self.direct = {(a, b) for a, b in direct if a in places and b in places}
        self.layouts = rings_of(places)
        is_zoned = any(place.zone or place.leaf for place in places.values())
        self.zoning = self._zoning() if is_zoned else None
        self.topology = self.bare_topology()
        for pair in sorted(self.direct):
            self.topology.add_direct(*pair)
        self._authority = authority
        self._records: dict[str, bytes] = {}
        self._assignments: dict[str, bytes] = {}

    def _zoning(self) -> Zoning:
        places, rings = self.places, {zone: each.names for zone, each in self.layouts.items()}
        return Zoning(
            self.layouts,
            sites_among(rings, {name for name, place in places.items() if place.public}),
            {(a, b): time for a, zone in self.zones.items() for b, time in zone.round_trips},
            leaves_among(places),
            {name: place.homes for name, place in places.items() if place.homes},
            self.bridges,
        )

    def bare_topology(self) -> Topology:
        """A new one, with no direct links."""
        if self.zoning:
            return ZonedTopology(self.zoning)
        return Topology(self.layouts.get(0) or Layout({}))

    def successor(
        self,
        head: Head,
        places: Mapping[str, Place],
        direct: Iterable[Pair],
        zones: Mapping[int, SavedZone] | None = None,
        bridges: Iterable[Pair] | None = None,
    ) -> "Overlay":
        zones = self.zones if zones is None else zones
        bridges = self.bridges if bridges is None else bridges
        overlay = Overlay(self._authority, head, places, direct, zones, bridges)
        overlay._records = {
            name: record
            for name, record in self._records.items()
            if name in places and places[name].epoch == self.places[name].epoch
        }
        return overlay

    def is_same_as(self, other: "Overlay") -> bool:
        parts = ((each.places, each.direct, each.zones, each.bridges) for each in (self, other))
        return next(parts) == next(parts)

    def save_over(self, previous: "Overlay", outbox: Outbox) -> None:
        outbox.save("head", self.head.encode())
        if bool(self.zoning) != bool(previous.zoning):
            outbox.save(FORMAT_KEY, ZONED_FORMAT if self.zoning else None)
        _save_entries("place", self.places, previous.places, outbox)
        # Release 0.1.0 takes an entry that it does not know for damage, so a flat store has none.
        zones, zones_before = (each.zones if each.zoning else {} for each in (self, previous))
        _save_entries("zone", zones, zones_before, outbox)
        for kind, links, before in (
            ("direct", self.direct, previous.direct),
            ("bridge", self.bridges, previous.bridges),
        ):
            for a, b in sorted(links ^ before):
                outbox.save(f"{kind}/{a}/{b}", b"" if (a, b) in links else None)

    def changed_since(self, previous: "Overlay") -> list[str]:
        """The peers whose assignments differ in more than the epoch."""
        before = previous._contents
        return [name for name, content in self._contents.items() if content != before.get(name)]

    @cached_property
    def memberships(self) -> dict[str, tuple[int, bool]]:
        return {name: (place.zone, place.leaf) for name, place in self.places.items()}

    def zone_name(self, name: str) -> str | None:
        zone = self.zones.get(self.places[name].zone)
        return zone.name if zone else None

    def may_link(self, a: str, b: str) -> bool:
        """By the plan, or with one as the other's spare home."""
        if a not in self.places or b not in self.places:
            return False
        return (
            b in self.topology.adjacent[a] or a in self.places[b].homes or b in self.places[a].homes
        )

    def needs_punch(self, a: str, b: str) -> bool:
        return not (self._share_a_ring(a, b) or self.places[a].public or self.places[b].public)

    def _share_a_ring(self, a: str, b: str) -> bool:
        return self.memberships[a] == self.memberships[b] and not self.places[a].leaf

    def _layout_of(self, name: str) -> int:
        place = self.places[name]
        return ANY_LAYOUT if place.leaf else self.zones[place.zone].layout

    # --- Documents

    def record(self, name: str) -> bytes:
        if name not in self._records:
            epoch, layout = self.places[name].epoch, self._layout_of(name)
            record = Record(**self._placed(name), epoch=epoch, layout=layout)
            self._records[name] = self._authority.sign(record)
        return self._records[name]

    def assignment(self, name: str) -> bytes:
        if name not in self._assignments:
            links = sorted(self._contacts(name).items())
            assignment = Assignment(
                **self._placed(name),
                epoch=self.head.epoch,
                layout=self._layout_of(name),
                routing=self.head.routing,
                record=self.record(name),
                neighbours=[self._contact(name, other, kinds) for other, kinds in links],
                serves={other: self.record(other) for other in self._served[name]},
                zone_name=self.zone_name(name),
                zones=self._zones_for(name),
            )
            self._assignments[name] = self._authority.sign(assignment)
        return self._assignments[name]

    def _placed(self, name: str) -> dict[str, Any]:
        """The fields that every document gives of a peer."""
        return {field: getattr(self.places[name], field) for field in Placed.model_fields}

    def _contacts(self, name: str) -> dict[str, int]:
        links = self.topology.adjacent[name]
        return {other: kinds for other, kinds in links.items() if kinds != HOME}

    def _contact(self, of: str, name: str, kinds: int) -> Contact:
        own, place = self.places[of], self.places[name]
        known = {**self._placed(name), **place.address._asdict(), "kinds": kinds}
        if self._share_a_ring(of, name):
            beyond = self.topology.neighbour(name).beyond
            return Contact(**known, beyond=list(beyond), candidates=in_ring(place))
        usable = from_outside(own, place)
        if punch := bool(usable) and self.needs_punch(of, name):
            known |= Address.parse(usable[0], 0)._asdict()
        candidates = usable if place.public or place.seen == own.seen else []
        layout = self._layout_of(name)
        return Contact(**known, beyond=[], candidates=candidates, layout=layout, punch=punch)

    def _zones_for(self, name: str) -> Zones | None:
        graph, own = self.topology, self.places[name]
        if not isinstance(graph, ZonedTopology):
            return None
        homes = [
            Home(name=home.name, key=home.key, candidates=from_outside(own, home))
            for home in map(self.places.__getitem__, own.homes)
        ]
        if (exits := graph.view(name).exits) is None:
            return Zones(public=graph.public_zones, homes=homes)
        return Zones(
            public=graph.public_zones,
            homes=homes,
            routes=[(zone, list(choices)) for zone, choices in exits.routes.items()],
            borders=[
                (zone, border.name, *border.segment, border.is_spare)
                for zone, borders in sorted(exits.borders.items())
                for border in borders
            ],
            across=[(zone, list(names)) for zone, names in exits.across.items()],
            leaves=self._claims.get(name, []),
        )

    @cached_property
    def _served(self) -> dict[str, dict[str, int]]:
        """For each peer, the names whose records it serves, and those records' epochs."""
        served: dict[str, dict[str, int]] = {name: {} for name in self.places}
        graph = self.topology
        public = graph.public_zones if isinstance(graph, ZonedTopology) else []
        for name, place in sorted(self.places.items()):
            points = record_points(name)
            own = [(place.zone, point) for point in points if place.zone in self.layouts]
            for zone, point in [*own, *zip(record_zones(name, public), points, strict=False)]:
                served[self.layouts[zone].owner(point)][name] = place.epoch
        return served

    @cached_property
    def _claims(self) -> dict[str, list[tuple[int, str]]]:
        """For each relay, the leaves whose codewords lead to it."""
        claims: dict[str, list[tuple[int, str]]] = {}
        for name, place in sorted(self.places.items()):
            if place.leaf and (layout := self.layouts.get(place.zone)):
                point = place.segment.codeword.point
                claims.setdefault(layout.owner(point), []).append((point, name))
        return claims

    @cached_property
    def _contents(self) -> dict[str, object]:
        """An assignment's inputs are far cheaper to compare than it is to sign."""
        seen_as = {
            name: (place, place.leaf or self.topology.neighbour(name).beyond)
            for name, place in self.places.items()
        }
        return {
            name: (
                place.epoch,
                {other: (kinds, seen_as[other]) for other, kinds in self._contacts(name).items()},
                self._served[name],
                self.zone_name(name),
                self.zoning and self._zoned_content(place),
            )
            for name, place in self.places.items()
        }

    def _zoned_content(self, place: Place) -> object:
        graph = self.topology
        assert isinstance(graph, ZonedTopology)
        ends = [place, *map(self.places.__getitem__, place.homes)]
        reached = [(end.key, end.candidates, end.seen) for end in ends]
        exits, claims = graph.view(place.name).exits, self._claims.get(place.name)
        return graph.public_zones, place.public, reached, exits, claims


def _save_entries(
    kind: str,
    entries: Mapping[Any, Place | SavedZone],
    before: Mapping[Any, Place | SavedZone],
    outbox: Outbox,
) -> None:
    for key in sorted(before.keys() - entries.keys()):
        outbox.save(f"{kind}/{key}", None)
    for key, entry in entries.items():
        if entry is not before.get(key) and entry != before.get(key):
            outbox.save(f"{kind}/{key}", entry.encode())

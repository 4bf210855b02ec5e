"""The overlay as of the latest epoch. It changes in place, and notes whom each change concerns."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from copy import copy
from dataclasses import dataclass, field
from typing import Any, Self

from cacd_bootstrap.core.backlog import Job, finish
from cacd_bootstrap.core.directory import replicas_of
from cacd_bootstrap.core.saved import Head, Place, Saved, SavedZone
from cacd_bootstrap.core.topology import LiveTopology
from cacd_bootstrap.files import FORMAT_KEY, ZONED_FORMAT
from cacd_bootstrap.planning.churn import Ring
from cacd_node.overlay.ring import Segment
from cacd_node.overlay.topology import BRIDGE, DIRECT, Pair, ordered
from cacd_node.wire.documents import ANY_LAYOUT
from cacd_node.wire.features import Feature


@dataclass
class Changes:
    """The tables of names are ordered sets."""

    before: dict[str, Place | None] = field(default_factory=dict)  # of the places that changed
    unlinked: list[Pair] = field(default_factory=list)  # direct links
    saves: dict[str, bytes | None] = field(default_factory=dict)
    concerned: dict[str, None] = field(default_factory=dict)  # Their assignments may differ.
    concern_all: bool = False


class Overlay:
    """Make changes, let `settle` work out what follows from them, and then `take_changes`."""

    def __init__(self, head: Head, saved: Saved) -> None:
        self.head = head
        self.zones: Mapping[int, SavedZone] = saved.zones
        self.topology = graph = LiveTopology()
        self.records: dict[str, bytes] = {}  # signed when first asked for
        self.contacts: dict[str, bytes] = {}  # packed when first asked for
        self.bases: Counter[bytes] = Counter()  # of relays
        self.unplanned: set[str] = set()  # relays with no basis
        self._lacking = 0  # peers that do not tell their own neighbourhoods
        self._unsettled: dict[str, Place | None] = {}
        self._changes = Changes()
        rings: dict[int, dict[str, Segment]] = {}
        for name, place in saved.places.items():
            self._replace(name, place)
            if not place.leaf:
                rings.setdefault(place.zone, {})[name] = place.segment
        graph.rings = {zone: Ring(rings[zone]) for zone in sorted(rings)}
        for kind, pairs in ((DIRECT, saved.direct), (BRIDGE, saved.bridges)):
            for a, b in sorted(pairs):
                graph.pin((a, b), kind, is_wanted=a in saved.places and b in saved.places)
        graph.rebuild_backbone(self._round_trips())
        finish(1 for _ in graph.relink())
        self._settled = self._outline()

    def copy(self) -> Self:
        """Of a settled overlay. Another thread may read it."""
        twin = copy(self)
        twin.topology, twin.records, twin.contacts = self.topology.copy(), {}, {}
        twin.bases, twin.unplanned = self.bases.copy(), self.unplanned.copy()
        twin._unsettled, twin._changes = {}, Changes()
        return twin

    def dismantle(self) -> Job:
        """Freeing a large one at once would hold the loop."""
        tables: list[dict[str, Any]] = [self.records, self.contacts, *self.topology.large_tables]
        for table in tables:
            while table:
                for _ in range(min(len(table), 4)):
                    table.popitem()
                yield 1

    # --- Reading

    @property
    def places(self) -> Mapping[str, Place]:
        return self.topology.places

    @property
    def layouts(self) -> dict[int, Ring]:
        return self.topology.rings

    @property
    def bridges(self) -> Collection[Pair]:
        return self.topology.bridges

    @property
    def public_zones(self) -> list[int]:
        """A flat overlay has none."""
        return self.topology.backbone.public_zones if self.topology.is_zoned else []

    def zone_name(self, name: str) -> str | None:
        zone = self.zones.get(self.places[name].zone)
        return zone.name if zone else None

    def layout_of(self, place: Place) -> int:
        return ANY_LAYOUT if place.leaf else self.zones[place.zone].layout

    def may_link(self, a: str, b: str) -> bool:
        """By the plan, or with one as the other's spare home."""
        places = self.places
        if a not in places or b not in places:
            return False
        return b in self.topology.adjacent[a] or a in places[b].homes or b in places[a].homes

    def needs_punch(self, a: str, b: str) -> bool:
        places = self.places
        return not (self.topology.share_a_ring(a, b) or places[a].public or places[b].public)

    # --- Changing

    @property
    def is_changed(self) -> bool:
        is_same = all(self.places.get(name) == place for name, place in self._unsettled.items())
        return not is_same or bool(self._changes.saves) or self._outline() != self._settled

    def put(self, place: Place) -> None:
        """Its ring is the caller's to change."""
        if place is not (before := self.places.get(place.name)):
            self._unsettled.setdefault(place.name, before)
            self._replace(place.name, place)

    def remove(self, name: str) -> None:
        for other in self.topology.partners(name):
            self.link(ordered(name, other), is_wanted=False)
        self._unsettled.setdefault(name, self.places[name])
        self._replace(name, None)

    def _replace(self, name: str, place: Place | None) -> None:
        self.unplanned.discard(name)
        for each, step in ((self.places.get(name), -1), (place, 1)):
            if each:
                self._lacking += step * (not each.features & Feature.SCALE)
                self.bases[each.basis] += step * (not each.leaf)
        if place and not (place.leaf or place.basis):
            self.unplanned.add(name)
        self.records.pop(name, None)
        self.contacts.pop(name, None)
        self.topology.put(name, place)

    def link(self, pair: Pair, kind: int = DIRECT, *, is_wanted: bool) -> bool:
        """Returns whether that is a change."""
        if is_change := self.topology.pin(pair, kind, is_wanted=is_wanted):
            key = "/".join(("direct" if kind == DIRECT else "bridge", *pair))
            self._changes.saves[key] = b"" if is_wanted else None
            if kind == DIRECT and not is_wanted:
                self._changes.unlinked.append(pair)
        return is_change

    def set_bridges(self, bridges: Collection[Pair]) -> None:
        for pair in sorted(self.topology.bridges.symmetric_difference(bridges)):
            self.link(pair, BRIDGE, is_wanted=pair in bridges)

    def set_zones(self, zones: Mapping[int, SavedZone], epoch: int) -> None:
        layout = max((zone.layout for zone in zones.values()), default=self.head.layout)
        name = zones[0].name if 0 in zones and zones[0].is_named else None
        self.zones, self.head = zones, self.head.updated(epoch=epoch, layout=layout, zone_name=name)

    def take_changes(self) -> Changes:
        changes, self._changes = self._changes, Changes()
        return changes

    def concerned_by(self, changes: Changes) -> list[str]:
        return list(self.places if changes.concern_all else changes.concerned)

    # --- What follows from changes

    def settle(self) -> Job:
        graph, changes = self.topology, self._changes
        before, self._unsettled = self._unsettled, {}
        self._settle_zones()
        for name, is_relinked in graph.relink():
            if is_relinked:
                changes.concerned[name] = None
            yield 3 if is_relinked else 1
        for name, old in before.items():
            if (place := self.places.get(name)) != old:
                changes.before.setdefault(name, old)
                changes.saves[f"place/{name}"] = place.encode() if place else None
                if not changes.concern_all:
                    changes.concerned |= dict.fromkeys(self._holders(old, place))
            yield 2
        for name in list(changes.concerned) if self._lacking and not changes.concern_all else ():
            changes.concerned |= dict.fromkeys(self._told_of_beyond(name))
            yield 1

    def _outline(self) -> tuple[bool, Mapping[int, SavedZone]]:
        return self.topology.is_zoned, self.zones

    def _round_trips(self) -> dict[tuple[int, int], float]:
        return {(a, b): time for a, zone in self.zones.items() for b, time in zone.round_trips}

    def _settle_zones(self) -> None:
        graph, changes = self.topology, self._changes
        (was_zoned, before), public = self._settled, graph.backbone.public_zones
        self._settled = self._outline()
        rerouted = graph.rebuild_backbone(self._round_trips())
        if graph.is_zoned != was_zoned:
            changes.saves[FORMAT_KEY] = ZONED_FORMAT if graph.is_zoned else None
        # Release 0.1.0 takes an entry that it does not know for damage, so a flat store has none.
        saved, to_save = before if was_zoned else {}, self.zones if graph.is_zoned else {}
        for number in sorted(saved.keys() | to_save.keys()):
            if (zone := to_save.get(number)) != saved.get(number):
                changes.saves[f"zone/{number}"] = zone.encode() if zone else None
        labels = [
            {n: (it.name, it.layout) for n, it in each.items()} for each in (before, self.zones)
        ]
        is_relabelled = labels[0] != labels[1] or public != graph.backbone.public_zones
        changes.concern_all |= is_relabelled or graph.is_zoned != was_zoned
        for number in () if changes.concern_all else rerouted:
            changes.concerned |= dict.fromkeys(graph.rings[number].names)

    def _holders(self, before: Place | None, place: Place | None) -> Iterable[str]:
        """Those whose assignments say something of a peer, other than by a link that changed."""
        graph = self.topology
        for each in filter(None, (before, place)):
            yield from () if each.leaf else each.homes
            if not (before and place) or before.epoch != place.epoch:
                for zone, point in replicas_of(each, self.public_zones):
                    if zone in graph.rings:
                        yield graph.rings[zone].owner(point)
        if place:
            yield place.name
            yield from graph.contacts(place.name)
            if not before or _as_home(before) != _as_home(place):
                yield from graph.guests(place.name)

    def _told_of_beyond(self, name: str) -> Iterable[str]:
        for other in self.topology.contacts(name) if name in self.places else ():
            if not self.tells_its_own(name, other):
                yield other

    def tells_its_own(self, name: str, neighbour: str) -> bool:
        """Whether one learns the other's neighbourhood from it, and not from us."""
        return bool(self.places[name].features & self.places[neighbour].features & Feature.SCALE)


def _as_home(place: Place) -> object:
    return place.key, place.candidates, place.seen, place.zone

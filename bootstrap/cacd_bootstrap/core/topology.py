"""The links of `Topology` and `ZonedTopology`, changed in place around the peers that move.

A row of `adjacent` is replaced and never changed, so a copy is a few flat copies of tables.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from copy import copy
from heapq import merge
from operator import itemgetter
from typing import Any, Self

from cacd_bootstrap.core.backlog import sorted_gradually
from cacd_bootstrap.core.saved import Place
from cacd_bootstrap.planning.churn import Ring
from cacd_bootstrap.planning.direct import capped_degree
from cacd_bootstrap.planning.wiring import sites_among
from cacd_node.overlay.backbone import Backbone, RoundTrips, homes_in_use
from cacd_node.overlay.layout import Layout
from cacd_node.overlay.ring import Segment
from cacd_node.overlay.topology import BRIDGE, DIRECT, HOME, Exits, Graph, Neighbour, Pair, View
from cacd_node.overlay.zones import zoned_codeword

_START = itemgetter(0)
_GUEST = 128  # That peer has this one among its homes, if only as a spare.


class LiveTopology(Graph):
    """Change the rings, the places and the pinned links, and then `relink`."""

    leaves: dict[str, Sequence[str]]

    def __init__(self) -> None:
        self.places: dict[str, Place] = {}
        self.rings: dict[int, Ring] = {}
        self.adjacent = {}
        self.leaves = {}
        self.homeless: set[str] = set()  # leaves
        self.uplinks: dict[str, Sequence[str]] = {}  # the homes of relays
        self.bridges: frozenset[Pair] = frozenset()
        self.backbone = Backbone((), frozenset(), {}, (), {}, self._locate)
        self.direct_count = 0
        self._public: Counter[int] = Counter()  # relays, by zone
        self._pinned: dict[str, dict[str, int]] = {}  # the links that no ring implies
        self._unshared: set[str] = set()  # rows of those that no copy has
        self._moved: dict[str, None] = {}
        self._stale: dict[str, None] = {}
        self._degrees: Counter[int] = Counter()
        self._capped_degrees: Counter[int] = Counter()

    def copy(self) -> Self:
        twin, self._unshared = copy(self), set()
        twin._unshared = set()
        tables = {key: part for key, part in vars(twin).items() if isinstance(part, dict | set)}
        vars(twin).update({key: part.copy() for key, part in tables.items()})
        twin.rings = {zone: ring.copy() for zone, ring in self.rings.items()}
        return twin

    @property
    def large_tables(self) -> list[dict[str, Any]]:
        return [self.places, self.adjacent, self._pinned]

    # --- Reading

    @property
    def is_zoned(self) -> bool:
        return bool(self.leaves) or any(self.rings)

    @property
    def link_count(self) -> int:
        return sum(degree * peers for degree, peers in self._degrees.items()) // 2

    @property
    def max_degree(self) -> int:
        return max(+self._degrees, default=0)

    @property
    def max_capped_degree(self) -> int:
        return max(+self._capped_degrees, default=0)

    def names(self) -> Iterator[str]:
        """By the starts of their segments, whatever their rings."""
        leaves = sorted(self.leaves, key=self.segment_of)
        return merge(*(ring.names for ring in self.rings.values()), leaves, key=self.segment_of)

    def direct_links(self) -> Iterator[Pair]:
        for a in sorted_gradually(self._pinned):
            yield from (
                (a, b) for b, kinds in self.adjacent[a].items() if a < b and kinds == DIRECT
            )

    @property
    def layout(self) -> Layout:
        """Every peer's segment. Like `direct`, it is built anew, so keep it off the event loop."""
        return Layout({name: self.segment_of(name) for name in self.names()})

    @property
    def direct(self) -> list[Pair]:
        return list(self.direct_links())

    def zone_of(self, name: str) -> int:
        return self.places[name].zone

    def segment_of(self, name: str) -> Segment:
        return self.places[name].segment

    def _locate(self, name: str) -> tuple[int, Segment]:
        return self.zone_of(name), self.segment_of(name)

    def codeword(self, name: str) -> str:
        if not self.is_zoned:
            return super().codeword(name)
        return zoned_codeword(*self._locate(name), is_leaf=name in self.leaves)

    def share_a_ring(self, a: str, b: str) -> bool:
        return a not in self.leaves and b in self.rings[self.zone_of(a)].segments

    def contacts(self, name: str) -> dict[str, int]:
        """A home has none of its guests in its assignment."""
        return {other: kinds for other, kinds in self.adjacent[name].items() if kinds != HOME}

    def guests(self, name: str) -> list[str]:
        return sorted(
            other for other, kinds in self._pinned.get(name, {}).items() if kinds & _GUEST
        )

    def partners(self, name: str) -> list[str]:
        """Those to which it is to have a direct link, even if it is linked to them anyway."""
        return sorted(
            other for other, kinds in self._pinned.get(name, {}).items() if kinds & DIRECT
        )

    def beyond(self, name: str) -> tuple[Segment, ...]:
        segments = self.rings[self.zone_of(name)].segments
        return tuple(sorted(filter(None, map(segments.get, self.adjacent[name])), key=_START))

    def view(self, name: str) -> View:
        neighbours = {
            other: Neighbour(other, self.segment_of(other), self.beyond(other))
            for other in self.adjacent[name]
            if self.share_a_ring(name, other)
        }
        return View(name, self.segment_of(name), neighbours, self.exits(name))

    def exits(self, name: str) -> Exits | None:
        if name in self.leaves or not self.is_zoned:
            return None
        relays = (other for other in self.adjacent[name] if other not in self.leaves)
        return self.backbone.exits_of(name, relays, self.zone_of)

    # --- Changing

    def put(self, name: str, place: Place | None) -> None:
        """None removes the peer."""
        before = self.places.get(name)
        if before:
            self._public[before.zone] -= before.public and not before.leaf
            for table in (self.leaves, self.uplinks):
                table.pop(name, None)
            self.homeless.discard(name)
            for home in before.homes:
                self._pin(home, name, HOME | _GUEST, 0)
        if place:
            self.places[name] = place
            self._public[place.zone] += place.public and not place.leaf
            if place.leaf or place.homes:
                (self.leaves if place.leaf else self.uplinks)[name] = place.homes
            if place.leaf and not place.homes:
                self.homeless.add(name)
            for rank, home in enumerate(place.homes):
                is_in_use = rank < homes_in_use(is_leaf=place.leaf)
                self._pin(home, name, HOME | _GUEST, HOME * is_in_use | _GUEST)
        else:
            del self.places[name]
        stays = before and place and _position(before) == _position(place)
        (self._stale if stays else self._moved)[name] = None

    def pin(self, pair: Pair, kind: int, *, is_wanted: bool) -> bool:
        """Returns whether that is a change."""
        a, b = pair
        is_change = bool(self._pinned.get(a, {}).get(b, 0) & kind) != is_wanted
        for name, other in ((a, b), (b, a)) if is_change else ():
            self._pin(name, other, kind, kind * is_wanted)
        if kind == BRIDGE:
            self.bridges = self.bridges | {pair} if is_wanted else self.bridges - {pair}
        return is_change

    def _pin(self, name: str, other: str, mask: int, kinds: int) -> None:
        row = self._pinned.get(name, {})
        if name not in self._unshared:
            row = dict(row)
        row[other] = row.get(other, 0) & ~mask | kinds
        if not row[other]:
            del row[other]
        self._pinned[name], self._stale[name] = row, None
        self._unshared.add(name)
        if not row:
            del self._pinned[name]
            self._unshared.remove(name)

    def rebuild_backbone(self, round_trips: RoundTrips) -> list[int]:
        """Returns the zones whose ways out have changed."""
        before, sites = self.backbone, sites_among(self.rings, +self._public)
        self.backbone = Backbone(
            self.rings, sites, round_trips, self.bridges, self.uplinks, self._locate
        )
        return self.backbone.changed_since(before)

    def relink(self) -> Iterator[tuple[str, bool]]:
        """Goes through the peers whose links may be others now, with whether they are."""
        moved, self._moved = self._moved, {}
        for name in moved:
            before = self.adjacent.get(name, {})
            is_changed = self._refresh(name)
            for row in (before, self.adjacent.get(name, {})):
                # Pinned links do not depend on where a peer is.
                self._stale |= {other: None for other in row if row[other] not in (HOME, DIRECT)}
            yield name, is_changed
        stale, self._stale = self._stale, {}
        for name in stale:
            yield name, name not in moved and self._refresh(name)

    def _refresh(self, name: str) -> bool:
        before = self.adjacent.get(name)
        row = self._row(self.places[name]) if name in self.places else None
        if row == before:
            return False
        for links, step in ((before, -1), (row, 1)):
            if links is not None:
                self._degrees[len(links)] += step
                self._capped_degrees[capped_degree(links)] += step
                self.direct_count += step * sum(name < b and links[b] == DIRECT for b in links)
        if row is None:
            del self.adjacent[name]
        else:
            self.adjacent[name] = row
        return True

    def _row(self, place: Place) -> dict[str, int]:
        links = {} if place.leaf else self.rings[place.zone].links_of(place.name)
        for home in place.homes[: homes_in_use(is_leaf=place.leaf)]:
            links[home] = links.get(home, 0) | HOME
        for other, pinned in self._pinned.get(place.name, {}).items():
            if kinds := (links.get(other, 0) | pinned & (BRIDGE | HOME)) or pinned & DIRECT:
                links[other] = kinds
        return dict(sorted(links.items()))


def _position(place: Place) -> tuple[int, bool, int, int]:
    return place.zone, place.leaf, place.start, place.length

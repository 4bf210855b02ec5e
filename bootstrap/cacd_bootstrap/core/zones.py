"""Which zone each peer belongs in, as far as is known now. The next epoch makes it so.

A flat overlay is zone 0 with no leaves. It stays that under --flat, and for as long as any member
lacks the feature.
"""

from collections import Counter
from itertools import count
from typing import Any

from cacd_bootstrap.core.addresses import subnet_of, subnets_of
from cacd_bootstrap.core.saved import Saved, SavedZone, Whereabouts, unnamed_zone
from cacd_bootstrap.planning.wiring import Census, sites_among
from cacd_node.limits import MAX_ZONES
from cacd_node.overlay.topology import Pair
from cacd_node.wire.features import Feature
from cacd_node.wire.names import Address

NOWHERE = MAX_ZONES - 1  # the zone of a leaf that has not reached any relay
_NOTABLE_CHANGE = 0.2  # of a round trip; a smaller one would only reshuffle routes


class Zones:
    def __init__(self, saved: Saved, *, flat: bool, measures: bool) -> None:
        self.is_flat = flat
        self.measures = measures  # false: only --zone and --no-relay count
        self.peers: dict[str, Whereabouts] = {}
        self.table: dict[int, SavedZone] = dict(saved.zones)
        self.relays: dict[int, dict[str, None]] = {zone: {} for zone in saved.zones}
        self.leaves: dict[str, None] = {}
        self.public: set[str] = set()
        self.public_in: dict[int, dict[str, None]] = {}  # by zone
        self.leaves_at: dict[str, dict[str, None]] = {}  # by the host from which they connect
        self.relays_at: Counter[tuple[str, int]] = Counter()  # likewise, and by zone
        self._nowhere: set[str] = set()
        self.old: set[str] = set()  # peers that lack the feature
        self.round_trips = {
            (number, other): time
            for number, zone in saved.zones.items()
            for other, time in zone.round_trips
        }
        self.barred: set[Pair] = set()  # links that have failed to come up
        self.cut_off: frozenset[int] = frozenset()
        self._changed: dict[str, None] = {}
        self._is_news = False
        for name, place in saved.places.items():
            self._enter(name, place.whereabouts)
        self._obey_settings()

    def _obey_settings(self) -> None:
        """They may differ from those under which the zones were found."""
        for name, where in list(self.peers.items()):
            if self.is_unsurveyed(where):
                zone = self.default_zone()
                if where.leaf or where.zone != zone:
                    self.put(name, where._replace(zone=zone, leaf=False, surveyed=False))

    @property
    def is_on(self) -> bool:
        return not self.is_flat and not self.old

    @property
    def is_in_use(self) -> bool:
        return bool(self.leaves) or any(self.relays)

    def is_unsurveyed(self, where: Whereabouts) -> bool:
        """Whether this peer goes to the default zone, wherever it is."""
        is_asking = where.asked_zone or where.asked_leaf
        is_able = self.is_on and where.features & Feature.ZONES
        return not (is_able and (self.measures or is_asking))

    def default_zone(self) -> int:
        if not self.is_on:
            return 0
        unnamed = (number for number, zone in sorted(self.table.items()) if not zone.is_named)
        return next(unnamed, self.free_number() or 0)

    def named(self, name: str) -> int | None:
        return next((number for number, zone in self.table.items() if zone.name == name), None)

    def is_lone(self, name: str) -> bool:
        where = self.peers.get(name)
        return where is not None and not where.leaf and len(self.relays[where.zone]) == 1

    def is_split(self) -> bool:
        """Whether a site or a leaf knows no way to the others."""
        public = self.public_zones()
        linked = {zone for pair in self.round_trips if pair[1] in public for zone in pair}
        is_apart = len(self.table) > 1 and not linked.issuperset(self.table)
        return is_apart or bool(self._nowhere)

    def public_zones(self) -> set[int]:
        return set(self.public_in)

    def census(self) -> Census:
        sizes = {zone: len(names) for zone, names in self.relays.items()}
        sites = sites_among(self.relays, self.public_in)
        return Census(sizes, sites, len(self.leaves), self.round_trips)

    def has_room(self) -> bool:
        """Whether the bridges of one more public zone would fit the budget.

        Its founder adds nothing to that, or a member could leave a zone only to be merged back.
        """
        census, number = self.census(), self.free_number()
        if number is None:
            return False
        trips = {**self.round_trips, **{(number, zone): 0.0 for zone in self.table}}
        larger = census._replace(sizes={**census.sizes, number: 0}, round_trips=trips)
        return larger.bridges_per_pair() > 0

    def free_number(self) -> int | None:
        return next((number for number in range(NOWHERE) if number not in self.table), None)

    # --- Changes

    def found(self, number: int, name: str | None) -> None:
        """Put a relay into it at once, since a zone lasts only as long as it has one."""
        taken = {zone.name for zone in self.table.values()}
        if name:
            self.table[number] = SavedZone(name=name, is_named=True)
        else:
            free = (
                zone for each in count(number) if (zone := unnamed_zone(each)).name not in taken
            )
            self.table[number] = next(free)
        self.relays[number] = {}

    def put(self, name: str, where: Whereabouts) -> None:
        if not where.leaf and where.zone not in self.table:
            self.found(where.zone, None)
        before = self._remove(name)
        self._enter(name, where)
        self._changed[name] = None
        self._tidy(before)

    def update(self, name: str, **changes: Any) -> None:
        self.put(name, self.peers[name]._replace(**changes))

    def forget(self, name: str) -> None:
        self._tidy(self._remove(name))

    def merge(self, mover: int, other: int, *, are_near: bool) -> None:
        """The two zones may have been all that could dial each other."""
        for name in list(self.relays[other]) if are_near else ():
            self.update(name, public=False)
        for name in [*self.leaves, *self.relays[mover]]:
            if (where := self.peers[name]).zone == mover:
                is_public = where.public and not are_near
                self.update(name, zone=other, public=is_public, surveyed=are_near or where.leaf)

    def note_dial(self, dialler: str, target: str, address: Address, round_trip: float) -> None:
        """A leaf on a relay's LAN says nothing about the way in from outside."""
        near, far = self.peers[dialler], self.peers[target]
        is_on_lan = near.seen == far.seen or subnet_of(address) in subnets_of(near)
        if far.leaf or (is_on_lan if near.leaf else near.zone == far.zone):
            return
        if not far.public:
            self.update(target, public=True)
        known = self.round_trips.get((near.zone, far.zone), -1)
        if not near.leaf and abs(round_trip - known) > _NOTABLE_CHANGE * known:
            self.round_trips[near.zone, far.zone] = round_trip
            self.note_news()

    def note_news(self) -> None:
        self._is_news = True

    def take_news(self) -> tuple[list[str], bool]:
        """The peers that were put since the last call, and whether anything else has changed."""
        if len(self.table) == 1 and not self.leaves and 0 not in self.table:
            self._become_flat()
        news = list(self._changed), self._is_news
        self._changed, self._is_news = {}, False
        return news

    def _become_flat(self) -> None:
        ((number, zone),) = self.table.items()
        self.table[0], self.relays[0] = zone if zone.is_named else unnamed_zone(0), {}
        for name in list(self.relays[number]):
            self.update(name, zone=0)

    def _enter(self, name: str, where: Whereabouts) -> None:
        self.peers[name] = where
        (self.leaves if where.leaf else self.relays[where.zone])[name] = None
        if where.public and not where.leaf:
            self.public.add(name)
            self.public_in.setdefault(where.zone, {})[name] = None
        if where.leaf:
            self.leaves_at.setdefault(where.seen, {})[name] = None
        else:
            self.relays_at[where.seen, where.zone] += 1
        if where.zone == NOWHERE:
            self._nowhere.add(name)
        if not where.features & Feature.ZONES:
            self.old.add(name)

    def _remove(self, name: str) -> Whereabouts | None:
        if where := self.peers.pop(name, None):
            del (self.leaves if where.leaf else self.relays[where.zone])[name]
            for names in (self.public, self.old, self._nowhere):
                names.discard(name)
            _discard(self.public_in, where.zone, name)
            _discard(self.leaves_at, where.seen, name)
            self.relays_at[at := (where.seen, where.zone)] -= not where.leaf
            if not self.relays_at[at]:
                del self.relays_at[at]
        return where

    def _tidy(self, gone: Whereabouts | None) -> None:
        if gone is None or gone.leaf or self.relays[gone.zone]:
            return
        del self.table[gone.zone], self.relays[gone.zone]
        for pair in [pair for pair in self.round_trips if gone.zone in pair]:
            del self.round_trips[pair]
        for name in [name for name in self.leaves if self.peers[name].zone == gone.zone]:
            self.update(name, zone=NOWHERE, surveyed=False)


def _discard(groups: dict[Any, dict[str, None]], key: object, name: str) -> None:
    if name in groups.get(key, ()):
        del groups[key][name]
        if not groups[key]:
            del groups[key]

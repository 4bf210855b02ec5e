"""The links that hold zones together: bridges, sites' uplinks and leaves' homes.

A link that is still possible stays, so a join or a leave moves few. New ones go to the relays that
hold the fewest, of a bounded number of candidates.
"""

from bisect import bisect_left, insort
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from heapq import nsmallest
from itertools import combinations, product
from typing import NamedTuple
from zlib import crc32

from cacd_bootstrap.planning.direct import LINKS_PER_PEER
from cacd_node import limits
from cacd_node.overlay.backbone import RoundTrips, between, homes_in_use
from cacd_node.overlay.layout import Layout
from cacd_node.overlay.topology import Pair, ordered
from cacd_node.overlay.zones import Leaf, Zoning

MOST_BRIDGES = 3  # between two zones
MOST_UPLINKS = 3  # of one site
DIRECT_SHARE = 0.5  # of the links for each peer, bridges leave this many to direct links
_RING_LINKS_PER_PEER = 4  # at most
_BRIDGE_ENDS = 8  # of each zone are paired up, so that a large zone costs no more than a small one
_CANDIDATES = 64  # of each zone are compared, for the same reason


class Census(NamedTuple):
    """What the budget of links depends on."""

    sizes: Mapping[int, int]  # the members of each ring
    sites: Collection[int]
    leaves: int
    round_trips: RoundTrips

    def bridged(self) -> list[tuple[int, int]]:
        """The pairs of public zones of which one can dial the other."""
        public = sorted(zone for zone in self.sizes if zone not in self.sites)
        trips = self.round_trips
        return [(a, b) for a, b in combinations(public, 2) if (a, b) in trips or (b, a) in trips]

    def bridges_per_pair(self) -> int:
        """Zero means that there are too many zones."""
        peers = sum(self.sizes.values()) + self.leaves
        needed = limits.HOMES_IN_USE * self.leaves
        for zone, size in self.sizes.items():
            needed += min(size * (size - 1) // 2, _RING_LINKS_PER_PEER * size)
            needed += min(size, MOST_UPLINKS) if zone in self.sites else 0
        room, pairs = int((LINKS_PER_PEER - DIRECT_SHARE) * peers) - needed, len(self.bridged())
        return max(0, min(MOST_BRIDGES, room // pairs)) if pairs else MOST_BRIDGES

    def nearest(self, fixed: Collection[int] = ()) -> tuple[int, int] | None:
        """The two public zones to merge first, the smaller one first. `fixed` ones never merge."""
        trips = self.round_trips
        choices = [
            (max(trips[a, b], trips[b, a]), self.sizes[mover], mover, other)
            for a, b in self.bridged()
            if (a, b) in trips and (b, a) in trips and a not in fixed and b not in fixed
            for mover, other in ((a, b), (b, a))
        ]
        return min(choices)[2:] if choices else None


def sites_among(zones: Collection[int], public_zones: Collection[int]) -> frozenset[int]:
    """A lone ring is nobody's outside, so it is no site."""
    return frozenset(zone for zone in zones if zone not in public_zones and len(zones) > 1)


def wired(
    layouts: Mapping[int, Layout],
    leaves: Mapping[str, Leaf],
    public: Collection[str],
    round_trips: RoundTrips,
) -> Zoning:
    """`public` has the relays that can be dialled from outside their zones."""
    wiring, homes = Wiring(round_trips), dict[str, list[str]]()
    for zone, layout in sorted(layouts.items()):
        for name in sorted(layout.names):
            wiring.add(name, zone, is_public=name in public)
    bridges = wiring.bridges((), len(leaves))
    for site in sorted(wiring.sites):
        homes |= wiring.uplinks(site, {})
    for name, (zone, _) in sorted(leaves.items()):
        homes[name] = wiring.homes(name, zone, ())
    return Zoning(layouts, wiring.sites, round_trips, leaves, homes, bridges)


class Wiring:
    """A zone that is `cut_off` keeps its bridges for its return, but is nobody's home."""

    def __init__(self, round_trips: RoundTrips, barred: Collection[Pair] = ()) -> None:
        self.cut_off: Collection[int] = ()
        self._round_trips = round_trips
        self._barred = barred
        self._zones: dict[str, int] = {}
        self._public: set[str] = set()
        self._members: dict[int, list[str]] = {}  # sorted, like the next
        self._dialable: dict[int, list[str]] = {}
        self._in_use: dict[str, Sequence[str]] = {}  # the homes of each that has some
        self._guests: Counter[str] = Counter()
        self._bridged: Counter[str] = Counter()

    @property
    def sites(self) -> frozenset[int]:
        return sites_among(self._members, self._dialable)

    def add(self, relay: str, zone: int, *, is_public: bool) -> None:
        self._zones[relay] = zone
        insort(self._members.setdefault(zone, []), relay)
        if is_public:
            self._public.add(relay)
            insort(self._dialable.setdefault(zone, []), relay)

    def remove(self, relay: str) -> None:
        zone = self._zones.pop(relay)
        for table in (self._members, *[self._dialable] * (relay in self._public)):
            del table[zone][bisect_left(table[zone], relay)]
            if not table[zone]:
                del table[zone]
        self._public.discard(relay)

    def note_homes(self, name: str, homes: Sequence[str], *, is_leaf: bool) -> None:
        for home in self._in_use.pop(name, ()):
            self._guests[home] -= 1
            if not self._guests[home]:
                del self._guests[home]
        if homes:
            self._in_use[name] = homes[: homes_in_use(is_leaf=is_leaf)]
            self._guests.update(self._in_use[name])

    # --- Bridges

    def bridges(self, before: Collection[Pair], leaves: int) -> set[Pair]:
        zones, sizes = self._zones, {zone: len(names) for zone, names in self._members.items()}
        census = Census(sizes, self.sites, leaves, self._round_trips)
        wanted = max(1, census.bridges_per_pair())
        kept: dict[tuple[int, ...], list[Pair]] = {pair: [] for pair in census.bridged()}
        for pair in sorted(before):
            if all(name in zones for name in pair) and pair not in self._barred:
                held = kept.get(tuple(sorted(zones[name] for name in pair)))
                if held is not None and len(held) < wanted and self._may_stay(pair, held):
                    held.append(pair)
        self._bridged = Counter(name for held in kept.values() for pair in held for name in pair)
        for (a, b), held in kept.items():
            while len(held) < wanted and (added := self._new_bridge(a, b, held, before)):
                held.append(added)
                self._bridged.update(added)
        return {pair for held in kept.values() for pair in held}

    def _may_stay(self, pair: Pair, held: list[Pair]) -> bool:
        """Two bridges share an end only while that zone has too few members."""
        shared = (name for name in pair for other in held if name in other)
        is_spread = all(len(self._members[self._zones[name]]) <= len(held) for name in shared)
        return is_spread and self._can_bridge(*pair)

    def _can_bridge(self, a: str, b: str) -> bool:
        zones, trips = self._zones, self._round_trips
        ways = ((a, b), (b, a))
        return any(to in self._public and (zones[by], zones[to]) in trips for by, to in ways)

    def _new_bridge(
        self, a: int, b: int, held: list[Pair], before: Collection[Pair]
    ) -> Pair | None:
        used = Counter(name for pair in held for name in pair)

        def ends(zone: int) -> set[str]:
            def burden(name: str) -> tuple[int, int]:
                return used[name], self._bridged[name]

            groups = (_some(each[zone], f"{a} {b}") for each in (self._members, self._dialable))
            return {name for group in groups for name in nsmallest(_BRIDGE_ENDS, group, burden)}

        def rank(pair: Pair) -> tuple[bool, int, bool, int, Pair]:
            shared, load = (sum(counts[name] for name in pair) for counts in (used, self._bridged))
            return pair in self._barred, shared, pair not in before, load, pair

        pairs = (ordered(*pair) for pair in product(ends(a), ends(b)) if self._can_bridge(*pair))
        return min((pair for pair in pairs if pair not in held), key=rank, default=None)

    # --- Homes

    def uplinks(self, site: int, before: Mapping[str, Sequence[str]]) -> dict[str, list[str]]:
        """`before` has the homes of those of its members that had any."""

        def rank(name: str) -> tuple[bool, bool]:
            homes = before.get(name, ())
            has_failed = bool(homes) and all(ordered(name, home) in self._barred for home in homes)
            return has_failed, not homes

        candidates = sorted({*before, *self._members[site][:_CANDIDATES]})
        holders = nsmallest(MOST_UPLINKS, candidates, rank) if self.supply(site, False) else []
        uplinks = {name: list(before.get(name, ())) for name in sorted(holders)}
        for name in uplinks:
            taken = [homes[0] for other, homes in uplinks.items() if homes and other != name]
            uplinks[name] = self._homes(name, site, uplinks[name], taken)
        return uplinks

    def homes(self, leaf: str, zone: int, before: Sequence[str]) -> list[str]:
        return self._homes(leaf, zone, before, ())

    def supply(self, zone: int, is_leaf: bool) -> dict[int, list[str]]:
        """Enough relays to choose homes from, in two zones or more, by zone and nearest first."""
        trips, pools = self._round_trips, dict[int, list[str]]()

        def distance(other: int) -> tuple[bool, float, int]:
            return other in self.cut_off, 0 if other == zone else between(trips, zone, other), other

        for other in sorted(self._dialable.keys() | (self._members.keys() & {zone}), key=distance):
            if len(pools) > 1 and sum(map(len, pools.values())) >= limits.MAX_HOMES:
                break
            if is_leaf or (other != zone and (zone, other) in trips):
                # A leaf that chose a site is inside it, and can dial any member.
                pools[other] = self._dialable.get(other) or self._members[other]
        return pools

    def _relays_for(self, name: str, zone: int, before: Sequence[str]) -> dict[str, int]:
        """Each has its zone's rank."""
        relays: dict[str, int] = {}
        for rank, (other, pool) in enumerate(self.supply(zone, name not in self._zones).items()):
            kept = (home for home in before if self._zones.get(home) == other)
            usable = (home for home in kept if home in self._public or other not in self._dialable)
            relays |= dict.fromkeys([*_some(pool, name), *usable], rank)
        return relays

    def _homes(
        self, name: str, zone: int, before: Sequence[str], taken: Collection[str]
    ) -> list[str]:
        """A site's uplinks go to different relays, where there are enough.

        The last spare is in a second zone, for when the way to the nearest is lost.
        """
        relays = self._relays_for(name, zone, before)

        def worth(home: str) -> tuple[bool, int]:
            return ordered(name, home) in self._barred, relays[home]

        def rank(home: str) -> tuple[bool, int, int, int]:
            place = before.index(home) if home in before else limits.MAX_HOMES
            return *worth(home), place, self._bridged[home] + self._guests[home]

        # Most leaves cannot do better, and are spared a look at every relay.
        homes = [home for home in before if home in relays and not worth(home)[0]]
        farthest = next(reversed(relays.values()), 0)
        if [relays[home] for home in homes] != [0] * (limits.MAX_HOMES - 1) + [farthest]:
            homes = nsmallest(limits.MAX_HOMES, relays, rank)
            if homes and all(relays[home] == relays[homes[0]] != farthest for home in homes):
                homes[-1] = min((home for home in relays if relays[home] == farthest), key=rank)
        if taken:
            first = min(homes, key=lambda home: (worth(home), home in taken))
            homes.sort(key=first.__ne__)
        self.note_homes(name, homes, is_leaf=name not in self._zones)
        return homes


def _some(names: list[str], salt: str) -> list[str]:
    """A stretch of a long list, which begins elsewhere for each `salt`."""
    if len(names) <= _CANDIDATES:
        return names
    first = crc32(salt.encode()) % len(names)
    return [names[index] for index in range(first - _CANDIDATES, first)]

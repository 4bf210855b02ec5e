"""The links that hold zones together: bridges, sites' uplinks and leaves' homes.

A link that is still possible stays, so a join or a leave moves few. New ones go to the relays that
hold the fewest.
"""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from heapq import nsmallest
from itertools import combinations, product
from typing import NamedTuple

from cacd_bootstrap.planning.direct import LINKS_PER_PEER
from cacd_node import limits
from cacd_node.overlay.layout import Layout
from cacd_node.overlay.topology import Pair, ordered
from cacd_node.overlay.zones import Leaf, RoundTrips, Zoning, homes_in_use

MOST_BRIDGES = 3  # between two zones
MOST_UPLINKS = 3  # of one site
DIRECT_SHARE = 0.5  # of the links for each peer, bridges leave this many to direct links
_RING_LINKS_PER_PEER = 4  # at most
_BRIDGE_ENDS = 8  # of each zone are paired up, so that a large zone costs no more than a small one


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


def sites_among(rings: Mapping[int, Collection[str]], public: Collection[str]) -> frozenset[int]:
    """A lone ring is nobody's outside, so it is no site."""
    closed = (zone for zone, names in rings.items() if not any(name in public for name in names))
    return frozenset(closed if len(rings) > 1 else ())


class Wiring:
    """`public` has the relays that can be dialled from outside their zones.

    A zone that is `cut_off` keeps its bridges for its return, but is nobody's home.
    """

    def __init__(
        self,
        layouts: Mapping[int, Layout],
        leaves: Mapping[str, Leaf],
        public: Collection[str],
        round_trips: RoundTrips,
        barred: Collection[Pair] = (),
        cut_off: Collection[int] = (),
    ) -> None:
        self._members = {zone: sorted(layout.names) for zone, layout in sorted(layouts.items())}
        self._zones = {name: zone for zone, names in self._members.items() for name in names}
        self._dialable = {
            zone: [name for name in names if name in public]
            for zone, names in self._members.items()
        }
        self._public = public
        self._barred = barred
        self._cut_off = cut_off
        self._load: Counter[str] = Counter()
        sites = sites_among(self._members, public)
        self._zoning = Zoning(layouts, sites, round_trips, leaves, {}, ())

    def wired(
        self, homes: Mapping[str, Sequence[str]] | None = None, bridges: Collection[Pair] = ()
    ) -> Zoning:
        """`homes` and `bridges` are those of before."""
        zoning, before = self._zoning, homes or {}
        chosen_bridges = self._bridges(bridges)
        for name, held in before.items():
            self._load.update(held[: homes_in_use(is_leaf=name in zoning.leaves)])
        chosen = {}
        for site in sorted(zoning.sites):
            relays = self._relays_near(site, is_leaf=False)
            holders = self._uplink_holders(site, before) if relays else []
            uplinks = {name: before.get(name, ()) for name in holders}
            for name in holders:
                taken = [homes[0] for other, homes in uplinks.items() if homes and other != name]
                chosen[name] = uplinks[name] = self._homes(name, relays, uplinks[name], taken)
        relays_of: dict[int, dict[str, int]] = {}
        for name, (zone, _) in sorted(zoning.leaves.items()):
            if zone not in relays_of:
                relays_of[zone] = self._relays_near(zone, is_leaf=True)
            chosen[name] = self._homes(name, relays_of[zone], before.get(name, ()), ())
        return zoning._replace(homes=chosen, bridges=chosen_bridges)

    # --- Bridges

    def _bridges(self, before: Collection[Pair]) -> set[Pair]:
        zoning, zones = self._zoning, self._zones
        sizes = {zone: len(names) for zone, names in self._members.items()}
        census = Census(sizes, zoning.sites, len(zoning.leaves), zoning.round_trips)
        wanted = max(1, census.bridges_per_pair())
        kept: dict[tuple[int, ...], list[Pair]] = {pair: [] for pair in census.bridged()}
        for pair in sorted(before):
            if all(name in zones for name in pair) and pair not in self._barred:
                held = kept.get(tuple(sorted(zones[name] for name in pair)))
                if held is not None and len(held) < wanted and self._may_stay(pair, held):
                    held.append(pair)
        self._load = Counter(name for held in kept.values() for pair in held for name in pair)
        for (a, b), held in kept.items():
            while len(held) < wanted and (added := self._new_bridge(a, b, held, before)):
                held.append(added)
                self._load.update(added)
        return {pair for held in kept.values() for pair in held}

    def _may_stay(self, pair: Pair, held: list[Pair]) -> bool:
        """Two bridges share an end only while that zone has too few members."""
        shared = (name for name in pair for other in held if name in other)
        is_spread = all(len(self._members[self._zones[name]]) <= len(held) for name in shared)
        return is_spread and self._can_bridge(*pair)

    def _can_bridge(self, a: str, b: str) -> bool:
        zones, trips = self._zones, self._zoning.round_trips
        ways = ((a, b), (b, a))
        return any(to in self._public and (zones[by], zones[to]) in trips for by, to in ways)

    def _new_bridge(
        self, a: int, b: int, held: list[Pair], before: Collection[Pair]
    ) -> Pair | None:
        used = Counter(name for pair in held for name in pair)

        def ends(zone: int) -> set[str]:
            def burden(name: str) -> tuple[int, int]:
                return used[name], self._load[name]

            groups = self._members[zone], self._dialable[zone]
            return {name for group in groups for name in nsmallest(_BRIDGE_ENDS, group, burden)}

        def rank(pair: Pair) -> tuple[bool, int, bool, int, Pair]:
            shared, load = (sum(counts[name] for name in pair) for counts in (used, self._load))
            return pair in self._barred, shared, pair not in before, load, pair

        pairs = (ordered(*pair) for pair in product(ends(a), ends(b)) if self._can_bridge(*pair))
        return min((pair for pair in pairs if pair not in held), key=rank, default=None)

    # --- Homes

    def _uplink_holders(self, site: int, before: Mapping[str, Sequence[str]]) -> list[str]:
        def rank(name: str) -> tuple[bool, bool]:
            homes = before.get(name, ())
            has_failed = bool(homes) and all(ordered(name, home) in self._barred for home in homes)
            return has_failed, not homes

        return sorted(nsmallest(MOST_UPLINKS, self._members[site], rank))

    def _relays_near(self, zone: int, *, is_leaf: bool) -> dict[str, int]:
        """Enough relays to choose homes from, in two zones or more, each with its zone's rank."""
        zoning, relays = self._zoning, dict[str, int]()

        def distance(other: int) -> tuple[bool, float]:
            time = 0 if other == zone else zoning.between(zone, other)
            return other in self._cut_off, time

        for rank, other in enumerate(sorted(self._members, key=distance)):
            if len(relays) >= limits.MAX_HOMES and len(set(relays.values())) > 1:
                break
            if is_leaf or (zone, other) in zoning.round_trips:
                # A leaf that chose a site is inside it, and can dial any member.
                inside = self._members[other] if other == zone else []
                relays |= dict.fromkeys(self._dialable[other] or inside, rank)
        return relays

    def _homes(
        self, name: str, relays: dict[str, int], before: Sequence[str], taken: Collection[str]
    ) -> list[str]:
        """A site's uplinks go to different relays, where there are enough.

        The last spare is in a second zone, for when the way to the nearest is lost.
        """

        def worth(home: str) -> tuple[bool, int]:
            return ordered(name, home) in self._barred, relays[home]

        def rank(home: str) -> tuple[bool, int, int, int]:
            place = before.index(home) if home in before else limits.MAX_HOMES
            return *worth(home), place, self._load[home]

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
        in_use = homes_in_use(is_leaf=name in self._zoning.leaves)
        self._load.subtract(before[:in_use])
        self._load.update(homes[:in_use])
        return homes

"""What a survey's results say about where its peer belongs."""

from collections.abc import Mapping
from math import inf
from typing import NamedTuple

from cacd_bootstrap import limits
from cacd_bootstrap.core.saved import Whereabouts
from cacd_bootstrap.core.zones import NOWHERE, Zones
from cacd_node.limits import NEAR


class Result(NamedTuple):
    """The round trips between a peer and one landmark, by who dialled. A failure is infinite."""

    out: float
    back: float

    @property
    def mutual(self) -> float:
        return min(self) if max(self) < inf else inf


class Verdict(NamedTuple):
    zone: int | None  # None: a new one
    leaf: bool = False
    surveyed: bool = True
    mate: str | None = None  # a leaf on the same LAN, which joins the new zone too


class Judge:
    """`results` is by landmark. Each counts for the zone that it is in by now."""

    def __init__(
        self, zones: Zones, name: str, stated: Whereabouts, results: Mapping[str, Result]
    ) -> None:
        self._zones = zones
        self._name = name
        self._stated = stated
        before = zones.peers.get(name)
        self._own = before.zone if before and not before.leaf else None
        self._by_zone: dict[int, Result] = {}
        self._mates: dict[str, Result] = {}
        for landmark, result in sorted(results.items(), key=lambda each: (max(each[1]), each[1])):
            where = zones.peers.get(landmark)
            if where and where.leaf:
                self._mates[landmark] = result
            elif where:
                self._by_zone.setdefault(where.zone, result)

    def early(self) -> Verdict | None:
        """A verdict that no further result could better."""
        stated, zones, own = self._stated, self._zones, self._own
        if stated.asked_leaf:
            return None
        if stated.asked_zone:
            zone = zones.named(stated.asked_zone)
            return Verdict(zone) if self._mutual(zone) < inf else None
        if self._mutual(own) <= limits.STAY_FACTOR * NEAR:
            return Verdict(own)
        if own in self._by_zone or own is None or zones.is_lone(self._name):
            return self._near_zone()
        return None

    def final(self) -> Verdict:
        if self._stated.asked_leaf:
            return self._as_leaf()
        if verdict := self.early():
            return verdict
        if self._stated.asked_zone:
            return self._in_named_zone(self._stated.asked_zone)
        if verdict := self._near_zone() or self._without_landmarks():
            return verdict
        is_lone, can_found = self._zones.is_lone(self._name), self._zones.free_number() is not None
        mates = (name for name, result in self._mates.items() if result.mutual <= NEAR)
        if (mate := next(mates, None)) and (is_lone or can_found):
            return Verdict(self._own if is_lone else None, mate=mate)
        if any(result.back < inf for result in self._by_zone.values()):
            return self._as_public_relay()
        as_leaf = self._as_leaf()
        # A relay that can dial nobody would gain nothing by leaving its ring.
        return Verdict(self._own) if as_leaf.zone == NOWHERE and self._own is not None else as_leaf

    def _mutual(self, zone: int | None) -> float:
        return self._by_zone[zone].mutual if zone in self._by_zone else inf

    def _nearest(self) -> int | None:
        """Of the zones with which it could share a ring."""
        return min(self._by_zone, key=self._mutual, default=None)

    def _near_zone(self) -> Verdict | None:
        return Verdict(self._nearest()) if self._mutual(self._nearest()) <= NEAR else None

    def _without_landmarks(self) -> Verdict | None:
        """Nobody in its zone, or in any, could be asked."""
        zones, own = self._zones, self._own
        if own is not None and own not in self._by_zone and not zones.is_lone(self._name):
            others = (name for name in zones.relays[own] if name != self._name)
            return Verdict(own, surveyed=not any(zones.peers[name].surveyed for name in others))
        if self._by_zone or own is not None:
            return None
        if not zones.table:
            return Verdict(None)
        if len(zones.table) == 1 and self._name not in zones.leaves:
            return Verdict(min(zones.table), surveyed=False)
        return self._as_leaf()

    def _as_public_relay(self) -> Verdict:
        zones, nearest = self._zones, self._nearest()
        if zones.is_lone(self._name):
            return Verdict(self._own)
        if not zones.has_room() and self._mutual(nearest) < inf:
            return Verdict(nearest, surveyed=False)
        return self._as_leaf() if zones.free_number() is None else Verdict(None)

    def _in_named_zone(self, name: str) -> Verdict:
        zones, zone = self._zones, self._zones.named(name)
        if zone is None:
            return self._as_leaf() if zones.free_number() is None else Verdict(None)
        if zone in self._by_zone:
            return self._as_leaf()
        is_first = not any(zones.peers[each].surveyed for each in zones.relays[zone])
        return Verdict(zone, surveyed=is_first or zone == self._own)

    def _as_leaf(self) -> Verdict:
        before, asked = self._zones.peers.get(self._name), self._stated.asked_zone
        times = {zone: result.out for zone, result in self._by_zone.items() if result.out < inf}
        if not self._by_zone and self._own is None and len(self._zones.table) == 1:
            # The trial was not reported in time, which says nothing against the only zone.
            return Verdict(min(self._zones.table), leaf=True, surveyed=False)
        if not times:
            is_unasked = before is not None and before.leaf and before.zone not in self._by_zone
            return Verdict(before.zone if before and is_unasked else NOWHERE, True, False)
        if before and before.leaf and before.zone in times:
            times[before.zone] -= max(NEAR, times[before.zone] / limits.STAY_FACTOR)
        named = self._zones.named(asked) if asked else None
        return Verdict(named if named in times else min(times, key=times.__getitem__), leaf=True)

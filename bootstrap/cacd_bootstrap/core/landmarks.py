"""Chooses the peers against which a survey measures its own: one for each likely zone.

Every public zone is likely, and so is a site or a leaf at the same public address. A zone that
appears meanwhile is tried too, so that peers which start together found only one.
"""

from collections.abc import Iterable, Iterator, Reversible
from dataclasses import dataclass, field
from itertools import islice
from math import inf
from random import Random
from statistics import mode

from cacd_bootstrap import limits
from cacd_bootstrap.core.addresses import subnets_of
from cacd_bootstrap.core.membership import Membership
from cacd_bootstrap.core.saved import Whereabouts
from cacd_bootstrap.core.verdicts import Result
from cacd_bootstrap.core.zones import Zones
from cacd_node.wire.control import Measured

_SUBNET_SAMPLE = 32  # sites and leaves whose addresses one survey compares with its peer's
_ADDRESS_SAMPLE = 256  # members of a zone, or leaves, whose addresses are looked at


@dataclass
class Pairing:
    """The two trials with one landmark."""

    awaited: int
    out: Measured | None = None
    back: Measured | None = None
    sweeps: int = 0
    is_void: bool = False  # an end did not report, so the other's failure means nothing

    @property
    def result(self) -> Result | None:
        if self.awaited or self.is_void:
            return None
        times = (
            each.round_trip if each and each.address else inf for each in (self.out, self.back)
        )
        return Result(*times)


@dataclass
class Survey:
    name: str
    stated: Whereabouts
    pairings: dict[str, Pairing] = field(default_factory=dict)  # by landmark
    nominees: int = 0
    sweeps: int = 0


class Landmarks:
    def __init__(self, zones: Zones, members: Membership, rng: Random) -> None:
        self._zones = zones
        self._members = members
        self._rng = rng

    def first(self, survey: Survey) -> list[str]:
        """Those that are tried only if they are there when the survey begins."""
        chosen = list(islice(self._on_same_subnet(survey), limits.MAX_SUBNET_NOMINEES))
        survey.nominees += len(chosen)
        return chosen

    def further(self, survey: Survey) -> Iterator[str]:
        """Those to try besides the ones that the survey has."""
        zones, stated, (covered, _) = self._zones, survey.stated, self._covered(survey)
        public, before = zones.public_zones(), zones.peers.get(survey.name)
        needed = public | {before.zone if before else None, zones.named(stated.asked_zone or "")}
        nominees = []
        for zone in sorted(zones.table.keys() - covered):
            if public and zone not in needed and (stated.seen, zone) not in zones.relays_at:
                continue
            if (landmark := self._landmark(survey, zone)) and zone in needed:
                yield landmark
            elif landmark and (not public or zones.peers[landmark].seen == stated.seen):
                nominees.append(landmark)
        nominees.sort(key=lambda name: zones.peers[name].seen != stated.seen)
        nominees += self._lone_leaves(survey, zones.leaves_at.get(stated.seen, {}))
        if survey.sweeps <= limits.NOMINATION_SWEEPS:
            for landmark in nominees[: limits.MAX_NOMINEES - survey.nominees]:
                survey.nominees += 1
                yield landmark

    def are_awaited(self, survey: Survey) -> bool:
        return self._covered(survey)[1]

    def _covered(self, survey: Survey) -> tuple[set[int], bool]:
        """The zones that need no further landmark, and whether a result is still worth a wait."""
        peers = self._zones.peers
        answered, awaited, patient = (set[int | str]() for _ in range(3))
        for landmark, pairing in survey.pairings.items():
            if landmark in peers and not pairing.is_void:
                group = landmark if peers[landmark].leaf else peers[landmark].zone
                (awaited if pairing.awaited else answered).add(group)
                if pairing.sweeps <= limits.LANDMARK_PATIENCE:
                    patient.add(group)
        zones = {group for group in answered | patient if isinstance(group, int)}
        return zones, bool(awaited - answered)

    def _is_available(self, survey: Survey, name: str) -> bool:
        is_new = name != survey.name and name not in survey.pairings
        return is_new and self._members[name].control is not None

    def _landmark(self, survey: Survey, zone: int) -> str | None:
        """Landmarks are drawn at random, so that a crowd of newcomers spreads over a zone."""
        zones, peers, names = self._zones, self._zones.peers, self._zones.relays[zone]

        def able_among(group: Iterable[str]) -> list[str]:
            able = (it for it in group if peers[it].surveyed and self._is_available(survey, it))
            return list(islice(able, limits.MOST_COMPARED))

        public = able_among(zones.public_in.get(zone, ()))
        able, seen = public or able_among(names), survey.stated.seen
        if not public and self._is_torn(zone):
            # Hosts of another LAN would each keep the other in the zone.
            seen = mode(peers[name].seen for name in islice(names, _ADDRESS_SAMPLE))
        if not able:
            return None
        chosen = self._rng.choice([name for name in able if peers[name].seen == seen] or able)
        for group in (names, zones.public_in.get(zone, {})):
            if len(group) > limits.MOST_COMPARED and chosen in group:
                group[chosen] = group.pop(chosen)  # It makes way for one that has not had a turn.
        return chosen

    def _is_torn(self, zone: int) -> bool:
        """Whether a link is down between two of its relays that have different public addresses."""
        peers, names = self._zones.peers, self._zones.relays[zone]
        return any(
            other in names and peers[other].seen != peers[name].seen
            for name in islice(filter(names.__contains__, self._members.troubled), _ADDRESS_SAMPLE)
            if (control := self._members[name].control)
            for other in control.down
        )

    def _lone_leaves(self, survey: Survey, leaves: Reversible[str]) -> Iterator[str]:
        """Newest first: those that would be relays, if they had anybody to share a ring with."""
        peers = self._zones.peers
        if not (survey.stated.asked_leaf or survey.stated.asked_zone):
            for name in islice(reversed(leaves), _ADDRESS_SAMPLE):
                is_willing = not (peers[name].asked_leaf or peers[name].asked_zone)
                if is_willing and self._is_available(survey, name):
                    yield name

    def _on_same_subnet(self, survey: Survey) -> Iterator[str]:
        """Hosts in one private cloud network may each have a public address of their own."""
        zones, stated, public = self._zones, survey.stated, self._zones.public_zones()
        if not public:
            return
        subnets = subnets_of(stated)
        sites = [zone for zone in zones.table if zone not in public]
        others: list[int | str] = [*sites, *self._lone_leaves(survey, zones.leaves)]
        for each in self._rng.sample(others, min(len(others), _SUBNET_SAMPLE)):
            name = self._landmark(survey, each) if isinstance(each, int) else each
            where = zones.peers[name] if name else None
            if name and where and where.seen != stated.seen and subnets & subnets_of(where):
                yield name

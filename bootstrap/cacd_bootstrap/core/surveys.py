"""Finds a peer's zone: it and a landmark of each likely zone dial one another.

Every public zone is likely, and so is a site or a leaf at the same public address. A zone that
appears meanwhile is tried too, so that peers which start together found only one.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from logging import INFO
from math import inf
from random import Random

from cacd_bootstrap import limits
from cacd_bootstrap.core.addresses import from_outside, hosts_of, subnets_of
from cacd_bootstrap.core.effects import Outbox
from cacd_bootstrap.core.membership import Membership
from cacd_bootstrap.core.saved import Whereabouts
from cacd_bootstrap.core.trials import Trials
from cacd_bootstrap.core.verdicts import Judge, Result, Verdict
from cacd_bootstrap.core.zones import NOWHERE, Zones
from cacd_node.wire.control import Join, Measured
from cacd_node.wire.features import Feature
from cacd_node.wire.names import Address

_SUBNET_SAMPLE = 32  # sites and leaves whose addresses one survey compares with its peer's


@dataclass
class _Pairing:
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
class _Survey:
    name: str
    stated: Whereabouts
    pairings: dict[str, _Pairing] = field(default_factory=dict)  # by landmark
    nominees: int = 0
    sweeps: int = 0


class Surveys:
    def __init__(
        self, zones: Zones, members: Membership, trials: Trials, outbox: Outbox, rng: Random
    ) -> None:
        self._zones = zones
        self._members = members
        self._trials = trials
        self._outbox = outbox
        self._rng = rng
        self._running: dict[str, _Survey] = {}
        self._waiting: dict[str, Whereabouts] = {}
        self._confirmed: set[str] = set()  # peers whose listed addresses have been dialled

    def __len__(self) -> int:
        return len(self._running) + len(self._waiting)

    def __contains__(self, name: str) -> bool:
        return name in self._running or name in self._waiting

    @property
    def idle(self) -> bool:
        """Surveys of placed peers do not count: most change nothing."""
        return all(name in self._zones.peers for name in (*self._running, *self._waiting))

    def shuts_out(self, join: Join) -> bool:
        return not join.features & Feature.ZONES and self._zones.is_in_use

    def connected(self, name: str, stated: Whereabouts) -> None:
        zones, before = self._zones, self._zones.peers.get(name)
        if zones.is_unsurveyed(stated):
            zone = zones.default_zone() if stated.features else 0
            is_public = before is not None and before.public and before.zone == zone
            is_final = zones.is_on and bool(stated.features)
            zones.put(name, stated._replace(zone=zone, public=is_public, surveyed=is_final))
        elif before is None:
            self._waiting[name] = stated
        else:
            where = _carried_over(before, stated)
            if hosts_of(before) != hosts_of(stated) and self._has_left_a_silent_zone(name):
                where = where._replace(zone=NOWHERE, leaf=True)
            zones.put(name, where)
            if not zones.peers[name].surveyed:
                self._waiting[name] = zones.peers[name]
        self._start_waiting()

    def disconnected(self, name: str) -> None:
        self._running.pop(name, None)
        self._waiting.pop(name, None)
        self._confirmed.discard(name)
        for survey in self._running.values():
            if pairing := survey.pairings.get(name):
                pairing.is_void |= pairing.awaited > 0
        self._trials.disconnected(name)

    def start(self, name: str, landmark: str | None = None) -> None:
        """`landmark` stands for the peer's own zone."""
        survey = self._running[name] = _Survey(name, self._zones.peers[name])
        if landmark:
            self._pair(survey, landmark)
        self._begin(survey)

    def sweep(self) -> None:
        for survey in list(self._running.values()):
            survey.sweeps += 1
            for pairing in survey.pairings.values():
                pairing.sweeps += 1
            self._advance(survey)
        self._start_waiting()

    def _start_waiting(self) -> None:
        while self._waiting and len(self._running) < limits.MAX_SURVEYS:
            name = next(iter(self._waiting))
            survey = self._running[name] = _Survey(name, self._waiting.pop(name))
            self._begin(survey)

    def _begin(self, survey: _Survey) -> None:
        for landmark in islice(self._on_same_subnet(survey), limits.MAX_SUBNET_NOMINEES):
            survey.nominees += 1
            self._pair(survey, landmark)
        self._advance(survey)

    def _has_left_a_silent_zone(self, name: str) -> bool:
        """No landmark there could show that, and the zone would no longer count as silent."""
        zones, where = self._zones, self._zones.peers[name]
        mates = [] if where.leaf else [each for each in zones.relays[where.zone] if each != name]
        is_silent = bool(mates) and not any(self._members[each].control for each in mates)
        return is_silent and len(zones.table) > 1

    # --- Landmarks

    def _is_available(self, survey: _Survey, name: str) -> bool:
        is_new = name != survey.name and name not in survey.pairings
        return is_new and self._members[name].control is not None

    def _landmark(self, survey: _Survey, zone: int) -> str | None:
        """Landmarks are drawn at random, so that a crowd of newcomers spreads over a zone."""
        peers, names = self._zones.peers, self._zones.relays[zone]
        able = [name for name in names if peers[name].surveyed and self._is_available(survey, name)]
        public = [name for name in able if peers[name].public]
        alike = [name for name in public or able if peers[name].seen == survey.stated.seen]
        return self._rng.choice(alike or public or able) if able else None

    def _lone_leaves(self, survey: _Survey) -> Iterator[str]:
        """Newest first: those that would be relays, if they had anybody to share a ring with."""
        peers = self._zones.peers
        if not (survey.stated.asked_leaf or survey.stated.asked_zone):
            for name in reversed(self._zones.leaves):
                is_willing = not (peers[name].asked_leaf or peers[name].asked_zone)
                if is_willing and self._is_available(survey, name):
                    yield name

    def _on_same_subnet(self, survey: _Survey) -> Iterator[str]:
        """Hosts in one private cloud network may each have a public address of their own."""
        zones, stated, public = self._zones, survey.stated, self._zones.public_zones()
        if not public:
            return
        subnets = subnets_of(stated)
        sites = (self._landmark(survey, zone) for zone in zones.table if zone not in public)
        others = [*filter(None, sites), *self._lone_leaves(survey)]
        for name in self._rng.sample(others, min(len(others), _SUBNET_SAMPLE)):
            if zones.peers[name].seen != stated.seen and subnets & subnets_of(zones.peers[name]):
                yield name

    def _covered(self, survey: _Survey) -> tuple[set[int], bool]:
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

    def _new_landmarks(self, survey: _Survey) -> Iterator[str]:
        zones, stated, (covered, _) = self._zones, survey.stated, self._covered(survey)
        public, before = zones.public_zones(), zones.peers.get(survey.name)
        needed = public | {before.zone if before else None, zones.named(stated.asked_zone or "")}
        nominees = []
        for zone in sorted(zones.table.keys() - covered):
            if (landmark := self._landmark(survey, zone)) and zone in needed:
                yield landmark
            elif landmark and (not public or zones.peers[landmark].seen == stated.seen):
                nominees.append(landmark)
        nominees.sort(key=lambda name: zones.peers[name].seen != stated.seen)
        nominees += (
            name for name in self._lone_leaves(survey) if zones.peers[name].seen == stated.seen
        )
        if survey.sweeps <= limits.NOMINATION_SWEEPS:
            for landmark in nominees[: limits.MAX_NOMINEES - survey.nominees]:
                survey.nominees += 1
                yield landmark

    # --- Trials

    def _pair(self, survey: _Survey, landmark: str) -> None:
        name, stated, other = survey.name, survey.stated, self._zones.peers[landmark]
        survey.pairings[landmark] = _Pairing(awaited=1 if stated.asked_leaf else 2)
        reported = partial(self._reported, survey, landmark)
        self._trials.start(name, landmark, from_outside(stated, other), partial(reported, True))
        if not stated.asked_leaf:
            self._trials.start(
                landmark, name, from_outside(other, stated), partial(reported, False)
            )

    def _reported(
        self, survey: _Survey, landmark: str, is_out: bool, result: Measured | None
    ) -> None:
        pairing = survey.pairings[landmark]
        pairing.awaited -= 1
        pairing.is_void |= result is None
        pairing.out, pairing.back = (result, pairing.back) if is_out else (pairing.out, result)
        self._advance(survey)
        self._start_waiting()

    def _advance(self, survey: _Survey) -> None:
        if self._running.get(survey.name) is not survey:
            return
        if not self._zones.is_on:  # A peer of an older release has joined meanwhile.
            self._conclude(survey, Verdict(0, surveyed=False))
            return
        results = {name: each.result for name, each in survey.pairings.items() if each.result}
        judge = Judge(self._zones, survey.name, survey.stated, results)
        if verdict := judge.early():
            self._conclude(survey, verdict)
            return
        for landmark in list(self._new_landmarks(survey)):
            self._pair(survey, landmark)
        if not self._covered(survey)[1]:
            self._conclude(survey, judge.final())

    def _conclude(self, survey: _Survey, verdict: Verdict) -> None:
        zones, name, (zone, leaf, surveyed, mate) = self._zones, survey.name, verdict
        del self._running[name]
        before = zones.peers.get(name)
        if zone is None:
            zone = zones.free_number() or 0
            zones.found(zone, survey.stated.asked_zone)
        is_moving = before is None or (before.zone, before.leaf) != (zone, leaf)
        where = (before or survey.stated)._replace(zone=zone, leaf=leaf, surveyed=surveyed)
        zones.put(name, where._replace(public=False) if is_moving else where)
        if mate:
            zones.update(mate, zone=zone, leaf=False, surveyed=True)
        if is_moving and zones.is_in_use:
            label = zones.table[zone].name if zone in zones.table else "no zone"
            self._outbox.log(INFO, f"{name} is {'a leaf of' if leaf else 'in'} {label}")
        control = self._members[name].control
        assert control, "a survey ends with its peer's connection"
        control.failed_trial = ""
        for landmark, pairing in survey.pairings.items():
            if pairing.out and pairing.out.trouble and not control.failed_trial:
                control.failed_trial = f"{landmark} ({pairing.out.trouble})"
            if landmark in zones.peers:
                self.note(name, landmark, pairing.out)
                self.note(landmark, name, pairing.back)

    def note(self, dialler: str, target: str, result: Measured | None) -> None:
        """A peer is listed at the first address at which it has been dialled."""
        if result and result.address:
            address = Address.parse(result.address, 0)
            self._zones.note_dial(dialler, target, address, result.round_trip)
            if (
                target not in self._confirmed
                and result.address in self._zones.peers[target].candidates
            ):
                self._confirmed.add(target)
                self._zones.update(target, **address._asdict())


def _carried_over(before: Whereabouts, stated: Whereabouts) -> Whereabouts:
    """A peer that is back stays in its zone until a survey says otherwise."""
    is_there = hosts_of(before) == hosts_of(stated)
    asks_the_same = (before.asked_zone, before.asked_leaf) == (stated.asked_zone, stated.asked_leaf)
    if str(listed := Address(before.host, stated.port)) in stated.candidates and is_there:
        stated = stated._replace(**listed._asdict())
    return stated._replace(
        zone=before.zone,
        leaf=before.leaf,
        public=before.public and is_there,
        surveyed=before.surveyed and is_there and asks_the_same,
    )

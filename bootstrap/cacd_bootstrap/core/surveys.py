"""Finds a peer's zone: it and each of its landmarks dial one another, and the results decide."""

from collections import Counter
from functools import partial
from logging import INFO
from random import Random

from cacd_bootstrap import limits
from cacd_bootstrap.core.addresses import from_outside, hosts_of
from cacd_bootstrap.core.effects import Outbox
from cacd_bootstrap.core.landmarks import Landmarks, Pairing, Survey
from cacd_bootstrap.core.membership import Membership
from cacd_bootstrap.core.saved import Whereabouts
from cacd_bootstrap.core.trials import Trials
from cacd_bootstrap.core.verdicts import Judge, Verdict
from cacd_bootstrap.core.zones import NOWHERE, Zones
from cacd_node.wire.control import Join, Measured
from cacd_node.wire.features import Feature
from cacd_node.wire.names import Address


class Surveys:
    def __init__(
        self, zones: Zones, members: Membership, trials: Trials, outbox: Outbox, rng: Random
    ) -> None:
        self._zones = zones
        self._members = members
        self._trials = trials
        self._outbox = outbox
        self._landmarks = Landmarks(zones, members, rng)
        self._running: dict[str, Survey] = {}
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

    @property
    def is_crowded(self) -> bool:
        """Whether many that are being surveyed, or wait to be, share one host."""
        stated = (*(each.stated for each in self._running.values()), *self._waiting.values())
        hosts = Counter((each.seen, each.host) for each in stated)
        return max(hosts.values(), default=0) > limits.CROWD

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
        survey = self._running[name] = Survey(name, self._zones.peers[name])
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
            survey = self._running[name] = Survey(name, self._waiting.pop(name))
            self._begin(survey)

    def _begin(self, survey: Survey) -> None:
        for landmark in self._landmarks.first(survey):
            self._pair(survey, landmark)
        self._advance(survey)

    def _has_left_a_silent_zone(self, name: str) -> bool:
        """No landmark there could show that, and the zone would no longer count as silent."""
        zones, where = self._zones, self._zones.peers[name]
        mates = [] if where.leaf else [each for each in zones.relays[where.zone] if each != name]
        is_silent = bool(mates) and not any(self._members[each].control for each in mates)
        return is_silent and len(zones.table) > 1

    def _pair(self, survey: Survey, landmark: str) -> None:
        name, stated, other = survey.name, survey.stated, self._zones.peers[landmark]
        survey.pairings[landmark] = Pairing(awaited=1 if stated.asked_leaf else 2)
        reported = partial(self._reported, survey, landmark)
        self._trials.start(name, landmark, from_outside(stated, other), partial(reported, True))
        if not stated.asked_leaf:
            way_back = from_outside(other, stated)
            self._trials.start(landmark, name, way_back, partial(reported, False))

    def _reported(
        self, survey: Survey, landmark: str, is_out: bool, result: Measured | None
    ) -> None:
        pairing = survey.pairings[landmark]
        pairing.awaited -= 1
        pairing.is_void |= result is None
        pairing.out, pairing.back = (result, pairing.back) if is_out else (pairing.out, result)
        self._advance(survey)
        self._start_waiting()

    def _advance(self, survey: Survey) -> None:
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
        for landmark in list(self._landmarks.further(survey)):
            self._pair(survey, landmark)
        if not self._landmarks.are_awaited(survey):
            self._conclude(survey, judge.final())

    def _conclude(self, survey: Survey, verdict: Verdict) -> None:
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
            is_current = result.address in self._zones.peers[target].candidates
            if is_current and target not in self._confirmed:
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

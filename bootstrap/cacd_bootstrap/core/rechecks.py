"""Keeps the zones true after the first survey.

a link that stays down                      is barred for a while, so that another is planned
a ring that fails a member, or is far       gets that member surveyed again
a lone peer, or one that is placed in doubt likewise, ever more rarely
a relay that is not known to be public      is dialled from outside, ever more rarely
a zone that has not dialled a public one    likewise
zones that are near, or too many            merge
two sites at one address                    try their LAN, in case they are one that was split
"""

from collections.abc import Iterator
from functools import partial
from itertools import islice
from logging import INFO
from random import Random

from cacd_bootstrap import limits
from cacd_bootstrap.core.addresses import from_outside
from cacd_bootstrap.core.effects import Outbox
from cacd_bootstrap.core.membership import ControlConnection, Membership
from cacd_bootstrap.core.overlay import Overlay
from cacd_bootstrap.core.retries import Retries
from cacd_bootstrap.core.saved import Whereabouts
from cacd_bootstrap.core.surveys import Surveys
from cacd_bootstrap.core.trials import Trials
from cacd_bootstrap.core.zones import NOWHERE, Zones
from cacd_node.limits import NEAR
from cacd_node.overlay.topology import DIRECT, HOME, IN_RING, Pair, ordered
from cacd_node.wire.control import Measured, Pulse
from cacd_node.wire.features import Feature

_OUTSIDERS = 16  # drawn to find one that is connected and behind another address


class Rechecks:
    def __init__(
        self,
        zones: Zones,
        members: Membership,
        trials: Trials,
        surveys: Surveys,
        outbox: Outbox,
        rng: Random,
    ) -> None:
        self._zones = zones
        self._members = members
        self._trials = trials
        self._surveys = surveys
        self._outbox = outbox
        self._rng = rng
        pauses = limits.FIRST_RECHECK, limits.LONGEST_RECHECK
        self._surveyed: Retries[str] = Retries(*pauses)
        self._dialled: Retries[str | tuple[int, int]] = Retries(*pauses)
        self._merged: Retries[None] = Retries(*pauses)
        self._bars: Retries[Pair] = Retries(limits.FIRST_BAR, limits.LONGEST_BAR)
        self._suspects: set[str] = set()  # public relays to which a link has failed
        self._under_way = 0
        self._prospects: tuple[set[int], bool] = zones.public_zones(), True
        self._unvisited: list[str] = []  # in this round of sweeps

    def forget(self, name: str) -> None:
        self._surveyed.forget(name)
        self._dialled.forget(name)
        self._suspects.discard(name)
        self._zones.barred -= {pair for pair in self._zones.barred if name in pair}

    def _is_connected(self, name: str) -> bool:
        return self._members[name].control is not None

    # --- What peers report

    def pulse(
        self,
        control: ControlConnection,
        pulse: Pulse,
        overlay: Overlay,
        now: float,
        *,
        counts: bool,
    ) -> None:
        name = control.name
        place, links = overlay.places.get(name), overlay.topology.adjacent.get(name, {})
        if place is None or not place.features & Feature.ZONES:
            return
        # A relay's pulse may have no room for all its leaves, so they speak for those links.
        control.down = {
            other: control.down.get(other, 0) + counts
            for other, kinds in links.items()
            if other not in control.linked and self._is_connected(other)
            if (kinds != HOME or other in place.homes) and (counts or other in control.down)
        }
        (self._members.troubled.add if control.down else self._members.troubled.discard)(name)
        failed = [other for other, pulses in control.down.items() if pulses >= limits.FAILED_PULSES]
        for other in failed:
            if not links[other] & IN_RING:
                self._bar(name, other, links[other], now)
        is_far = pulse.round_trip > limits.STAY_FACTOR * NEAR and not place.asked_zone
        control.far_pulses = control.far_pulses + 1 if is_far else 0
        in_ring = [other for other in failed if links[other] & IN_RING]
        if in_ring and 2 * len(in_ring) > sum(bool(kinds & IN_RING) for kinds in links.values()):
            self._survey_if_due(name, now, landmark=in_ring[0])
        elif control.far_pulses >= limits.FAR_PULSES:
            self._survey_if_due(name, now)

    def _bar(self, name: str, other: str, kinds: int, now: float) -> None:
        if (pair := ordered(name, other)) not in self._zones.barred:
            self._outbox.log(INFO, f"the link between {name} and {other} has not come up")
            self._bars.note(pair, now)
            self._zones.barred.add(pair)
            self._zones.note_news()
            for end in self._zones.public.intersection(pair) if kinds != DIRECT else ():
                self._suspects.add(end)
        if name in self._zones.leaves and kinds == HOME:
            self._survey_if_due(name, now, is_urgent=True)

    def lift_bars(self, now: float) -> bool:
        """Returns whether any has ended."""
        lifted = [pair for pair in self._zones.barred if self._bars.is_due(pair, now)]
        self._zones.barred.difference_update(lifted)
        if lifted:
            self._zones.note_news()
        return bool(lifted)

    # --- At each sweep

    def sweep(self, now: float) -> None:
        zones = self._zones
        if not zones.is_on:
            return
        public, has_room = zones.public_zones(), zones.has_room()
        if public - self._prospects[0] or has_room > self._prospects[1]:
            self._surveyed.hasten()
            self._dialled.hasten()
        self._prospects = public, has_room
        self._merge(now)
        visited = self._next_to_visit()
        for name in list(filter(self._is_in_doubt, visited)):
            if name not in self._surveyed:
                self._surveyed.note(name, now)  # Its first survey has only just ended.
            self._survey_if_due(name, now)
        if zones.is_in_use:
            for key, dialler, target in islice(self._trials_due(visited, now), limits.MAX_RECHECKS):
                self._try(key, dialler, target, now)

    def _next_to_visit(self) -> list[str]:
        self._unvisited = names = self._unvisited or list(self._zones.peers)
        visited = names[-limits.RECHECKED_PER_SWEEP :]
        del names[-limits.RECHECKED_PER_SWEEP :]
        return [name for name in visited if name in self._zones.peers]

    def _is_in_doubt(self, name: str) -> bool:
        zones, where = self._zones, self._zones.peers[name]
        has_choice = len(zones.table) > 1 or (where.leaf and not where.asked_leaf)
        is_alone = where.leaf or (zones.is_lone(name) and not where.asked_zone)
        return not where.surveyed or bool(is_alone and has_choice)

    def _survey_if_due(
        self, name: str, now: float, *, is_urgent: bool = False, landmark: str | None = None
    ) -> None:
        where = self._zones.peers.get(name)
        if where is None or self._zones.is_unsurveyed(where) or not self._is_connected(name):
            return
        is_urgent |= where.zone == NOWHERE
        longest = limits.LONGEST_STRANDED_RECHECK if is_urgent else limits.LONGEST_RECHECK
        has_room = len(self._surveys) < limits.MAX_RECHECKS
        if has_room and name not in self._surveys and self._surveyed.is_due(name, now, longest):
            self._surveyed.note(name, now)
            self._surveys.start(name, landmark if landmark in self._zones.peers else None)

    def _merge(self, now: float) -> None:
        zones, census = self._zones, self._zones.census()
        # One open port makes an office public, but its other hosts still fit no ring but their own.
        fixed = [
            number
            for number, zone in zones.table.items()
            if zone.is_named or len(zones.public_in.get(number, ())) < len(zones.relays[number])
        ]
        pair = census.nearest(fixed)
        if pair is None:
            return
        are_near = zones.round_trips[pair] <= NEAR / limits.STAY_FACTOR
        if (are_near and self._merged.is_due(None, now)) or not census.bridges_per_pair():
            self._merged.note(None, now)
            mover, other = (zones.table[zone].name for zone in pair)
            why = "they are near" if are_near else "their bridges do not fit the budget of links"
            self._outbox.log(INFO, f"{mover} merges into {other}: {why}")
            zones.merge(*pair, are_near=are_near)

    def _trials_due(
        self, visited: list[str], now: float
    ) -> Iterator[tuple[str | tuple[int, int], str, str]]:
        zones = self._zones
        longest = limits.LONGEST_STRANDED_RECHECK if zones.is_split() else limits.LONGEST_RECHECK
        is_due = partial(self._dialled.is_due, now=now, longest=longest)
        for far in sorted(zones.public_zones()):
            for near in sorted(zones.table.keys() - {far}):
                if (near, far) not in zones.round_trips and is_due((near, far)):
                    diallers, targets = (
                        list(islice(filter(self._is_connected, names), limits.MOST_COMPARED))
                        for names in (zones.relays[near], zones.public_in[far])
                    )
                    if diallers and targets:
                        yield (near, far), self._rng.choice(diallers), self._rng.choice(targets)
        for dialler, target in self._at_one_address():
            if is_due(pair := (zones.peers[dialler].zone, zones.peers[target].zone)):
                yield pair, dialler, target
        unsure = [
            name
            for name in dict.fromkeys([*visited, *sorted(self._suspects & zones.peers.keys())])
            if name in self._suspects or not (name in zones.public or name in zones.leaves)
            if self._is_connected(name) and is_due(name)
        ]
        for name in self._rng.sample(unsure, min(len(unsure), limits.MAX_RECHECKS)):
            if outsider := self._outsider(name, visited):
                yield name, outsider, name

    def _at_one_address(self) -> Iterator[Pair]:
        """A member each of two sites that connect from the same host."""
        zones, earlier = self._zones, dict[str, str]()
        for site in sorted(zones.table.keys() - zones.public_zones()):
            name = next(filter(self._is_connected, zones.relays[site]), None)
            if name and not zones.table[site].is_named:
                if other := earlier.get(zones.peers[name].seen):
                    yield name, other
                earlier[zones.peers[name].seen] = name

    def _outsider(self, name: str, visited: list[str]) -> str | None:
        """A public relay is best, since it can surely dial out."""
        zones, target = self._zones, self._zones.peers[name]

        def is_outside(other: str) -> bool:
            where = zones.peers[other]
            is_apart = where.seen != target.seen if where.leaf else where.zone != target.zone
            return is_apart and self._is_connected(other)

        groups = [visited, *(list(islice(each, _OUTSIDERS)) for each in zones.relays.values())]
        groups.append(list(islice(zones.leaves, _OUTSIDERS)))
        drawn = [self._rng.choice(group) for group in groups if group]
        self._rng.shuffle(drawn)
        return max(filter(is_outside, drawn), key=zones.public.__contains__, default=None)

    def _try(self, key: str | tuple[int, int], dialler: str, target: str, now: float) -> None:
        if self._under_way < limits.MAX_RECHECKS:
            self._under_way += 1
            self._dialled.note(key, now)
            candidates = from_outside(self._zones.peers[dialler], self._zones.peers[target])
            self._trials.start(dialler, target, candidates, partial(self._tried, dialler, target))

    def _tried(self, dialler: str, target: str, result: Measured | None) -> None:
        zones = self._zones
        self._under_way -= 1
        if not (result and dialler in zones.peers and target in zones.peers):
            return
        near, far = zones.peers[dialler], zones.peers[target]
        if near.seen == far.seen and (dialler in self._surveys or target in self._surveys):
            return  # A host that has just moved into an office is still listed in its old zone.
        if result.address and result.round_trip <= NEAR and self._are_one_site(near, far):
            zones.merge(near.zone, far.zone, are_near=True)
            return
        self._surveys.note(dialler, target, result)
        if target in self._suspects and not (result.address or self._is_dialled(target)):
            zones.update(target, public=False)
        elif target in zones.public:
            self._dialled.forget(target)
        self._suspects.discard(target)

    def _are_one_site(self, near: Whereabouts, far: Whereabouts) -> bool:
        if near.leaf or far.leaf or near.zone == far.zone or near.seen != far.seen:
            return False
        zones, public = self._zones, self._zones.public_zones()
        return not any(end.zone in public or zones.table[end.zone].is_named for end in (near, far))

    def _is_dialled(self, name: str) -> bool:
        """Whether a site or a leaf is linked to it. A failed trial is then its dialler's fault."""
        zones, control = self._zones, self._members[name].control
        linked = (zones.peers.get(other) for other in (control.linked if control else ()))
        own = zones.peers[name].zone
        return any(each and not each.public and (each.leaf or each.zone != own) for each in linked)

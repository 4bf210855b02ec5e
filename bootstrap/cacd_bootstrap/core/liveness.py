"""Pulses, and when an absent member is taken for dead.

The coordinator's own view proves little, since the fault may be on its side. So it evicts a member
only when a neighbour misses it too, and nobody while most members have fallen silent together.

In a large overlay a peer whose links are all up pulses rarely. Its neighbours watch it meanwhile:
when one of them loses its link, or the coordinator needs news of that one, the pause is ended.
"""

from collections import Counter
from collections.abc import Container
from logging import WARNING

from cacd_bootstrap import limits
from cacd_bootstrap.core.backlog import Backlog, Job, Worklist
from cacd_bootstrap.core.connections import ConnectionTable
from cacd_bootstrap.core.effects import Outbox
from cacd_bootstrap.core.epochs import Epochs
from cacd_bootstrap.core.membership import ControlConnection, Member, Membership
from cacd_bootstrap.core.zones import Zones
from cacd_node.limits import MAX_PULSE_NAMES, PULSE_INTERVAL
from cacd_node.overlay.topology import DIRECT, HOME
from cacd_node.wire.control import Beat
from cacd_node.wire.features import Feature

SUSPECTS_ITSELF = (
    "most peers fell silent at once, so the coordinator may be the one that is cut off; "
    "it evicts none of them for now"
)
_PER_STEP = 16  # absent members


class Liveness:
    def __init__(
        self,
        members: Membership,
        connections: ConnectionTable,
        zones: Zones,
        epochs: Epochs,
        backlog: Backlog,
        outbox: Outbox,
    ) -> None:
        self._members = members
        self._connections = connections
        self._zones = zones
        self._epochs = epochs
        self._outbox = outbox
        self._unasked = Worklist(backlog, self._ask_neighbours)
        self._backlog = backlog
        self._is_sweeping = False
        self._sweeps = 0
        self._pulsed: Counter[int] = Counter()  # connections, by the sweep of their last pulse
        self._lonely_sweeps = 0  # for which most members have been silent
        self._silent_sweeps: Counter[int] = Counter()  # by zone

    @property
    def suspects_itself(self) -> bool:
        return 0 < self._lonely_sweeps <= limits.SELF_SUSPICION_SWEEPS

    # --- Pulses

    @property
    def pause(self) -> int:
        """In seconds. It keeps all the pulses together at a steady rate."""
        seconds = len(self._members) // limits.PULSES_PER_SECOND
        return min(seconds, limits.LONGEST_PAUSE) if seconds > PULSE_INTERVAL else 0

    def pause_for(self, control: ControlConnection) -> int:
        """A peer does not say that a link is back, so it is kept pulsing until that is known."""
        is_calm = not (control.missing or control.down)
        return self.pause if control.join.features & Feature.SCALE and is_calm else 0

    def heard(self, control: ControlConnection) -> bool:
        """Returns whether this pulse counts against the links that it lacks.

        It does not if the peer may not know of them yet, nor as one of several that were held up.
        """
        if control.pulsed_in in self._pulsed:
            self._pulsed[control.pulsed_in] -= 1
        before, control.pulsed_in = control.pulsed_in, self._sweeps
        self._pulsed[self._sweeps] += 1
        return before != self._sweeps and not self._epochs.assigner.owes(control.name)

    def note_links(self, control: ControlConnection, *, counts: bool) -> None:
        overlay, members = self._epochs.overlay, self._members
        name, linked = control.name, control.linked
        absent = filter(members.absent.__contains__, linked)
        planned = {other for other in absent if overlay.may_link(name, other)}
        for cut_off in members.note_links(control, planned):
            self._epochs.bring_up_to_date(cut_off)
        before, control.missing = control.missing, {}
        for other, kinds in overlay.topology.adjacent.get(name, {}).items():
            if other not in linked:
                member = members[other]
                # A full pulse leaves out links that are up. A home reports a lost guest only once.
                if len(linked) < MAX_PULSE_NAMES and (counts or kinds == HOME):
                    self._end_pause(member)
                # A direct link may never have come up.
                if not (member.control or member.relay) and kinds != DIRECT:
                    control.missing[other] = before.get(other, 0) + counts
                    member.is_missed |= control.missing[other] >= limits.MISSED_PULSES

    def beat(self, control: ControlConnection, beat: Beat) -> None:
        control.paused_by = beat if beat.pause else None
        self._outbox.send(control.id, beat)
        if connection := self._connections.get(control.id):
            self._connections.expect(connection, limits.SILENT_SWEEPS + int(beat.pause))

    def _end_pause(self, member: Member) -> None:
        if (control := member.control) and control.paused_by:
            news = {"pause": 0, "epoch": control.epoch}
            self.beat(control, control.paused_by.model_copy(update=news))

    def _ask_neighbours(self, name: str) -> int:
        for other in self._epochs.overlay.topology.adjacent.get(name, ()):
            self._end_pause(self._members[other])
        return 2

    # --- Absence

    def sweep(self) -> None:
        """While very many are absent, a sweep spans several seconds, and so does their grace."""
        self._sweeps += 1
        self._pulsed.pop(self._sweeps - limits.SILENT_SWEEPS, None)
        if not self._is_sweeping:
            self._is_sweeping = True
            self._backlog.add(self._sweep())

    def _sweep(self) -> Job:
        absent, held, silent = self._members.absent, self._held_zones(), 0
        names = list(absent)
        for first in range(0, len(names), _PER_STEP):
            for member in map(absent.get, names[first : first + _PER_STEP]):
                # A relay's word stands until it takes that back, or is gone itself.
                if member and not member.relay:
                    silent += member.fell_silent
                    self._age(member, held)
                elif member and member.relay and self.pause:
                    self._ask_again(member.relay, member.name)
            yield 4
        self._judge_itself(silent)
        self._is_sweeping = False

    def _ask_again(self, relay: ControlConnection, name: str) -> None:
        """A peer does not end its pause for a link that its assignment has dropped."""
        if not self._epochs.overlay.may_link(relay.name, name):
            self._end_pause(self._members[relay.name])

    def _age(self, member: Member, held: Container[int]) -> None:
        place = self._epochs.overlay.places.get(member.name)
        member.absent_sweeps += 1
        if member.absent_sweeps % limits.ASKING_SWEEPS == 1 and self.pause:
            self._unasked.add([member.name])
        is_held = (place and place.zone in held) or (self.suspects_itself and member.fell_silent)
        if member.is_spared and is_held:
            member.spared_sweeps += max(member.absent_sweeps, 0)
            member.absent_sweeps = min(member.absent_sweeps, 0)
        elif member.absent_sweeps >= member.grace and not member.is_missed:
            member.is_missed = self._needs_no_witness(member)
        if member.departing:
            self._epochs.evict(member.name, self._backlog.now)

    def _judge_itself(self, silent: int) -> None:
        """Members that have paused count for neither side, since nothing is known of them."""
        was_suspect = self.suspects_itself
        others = self._pulsed.total() + len(self._members.absent) - silent
        self._lonely_sweeps = self._lonely_sweeps + 1 if silent > others else 0
        if self.suspects_itself and not was_suspect:
            self._outbox.log(WARNING, SUSPECTS_ITSELF)

    def _needs_no_witness(self, member: Member) -> bool:
        """It has no link to be missed by, or its zone has been given up."""
        graph, name = self._epochs.overlay.topology, member.name
        if all(kinds == DIRECT for kinds in graph.adjacent.get(name, {}).values()):
            return True
        is_cut_off = (zone := graph.zone_of(name)) in self._zones.cut_off
        return is_cut_off and self._silent_sweeps[zone] > limits.ZONE_EVICTION_SWEEPS

    def _held_zones(self) -> set[int]:
        """Those that have fallen silent as one, since their uplinks may only be cut."""
        zones, members = self._zones, self._members
        silent = [
            zone
            for zone, names in zones.relays.items()
            if len(zones.table) > 1 and len(names) > 1 and members.absent.keys() >= names.keys()
        ]
        # With nobody to hear from, the silence of a zone says nothing about it.
        step = len(members.absent) < len(members)
        self._silent_sweeps = Counter({zone: self._silent_sweeps[zone] + step for zone in silent})
        cut_off = frozenset(
            zone
            for zone in silent
            if self._silent_sweeps[zone] > limits.EPHEMERAL_EVICTION_SWEEPS
            if not any(members[name].relay for name in zones.relays[zone])
        )
        for zone in cut_off - zones.cut_off:
            self._outbox.log(WARNING, f"nobody hears from {zones.table[zone].name}")
        if cut_off != zones.cut_off:
            zones.cut_off = cut_off
            zones.note_news()
        return {zone for zone in silent if self._silent_sweeps[zone] <= limits.ZONE_EVICTION_SWEEPS}

"""The members and the applicants, as an operator sees them."""

from collections import Counter
from collections.abc import Iterator
from typing import Literal, NamedTuple

from cacd_bootstrap.core.admission import Admission
from cacd_bootstrap.core.backlog import sorted_gradually
from cacd_bootstrap.core.epochs import Epochs
from cacd_bootstrap.core.membership import Member, Membership, State
from cacd_bootstrap.core.overlay import Overlay
from cacd_bootstrap.core.presence import Presence
from cacd_bootstrap.core.troubles import Troubles
from cacd_bootstrap.core.zones import Zones
from cacd_node.overlay.ring import Segment
from cacd_node.wire import control
from cacd_node.wire.names import Address


class PeerStatus(NamedTuple):
    name: str
    state: State
    address: Address | None  # None for a member that is offline
    key: bytes
    join: control.Join | None  # None while the peer is not connected
    segment: Segment | None = None  # an applicant has none, even if it asks for a member's name
    zone: str | None = None
    role: Literal["relay", "leaf"] | None = None
    trouble: str | None = None  # why it cannot be reached
    tags: tuple[str, ...] = ()
    last_seen: float | None = None  # of one that is not online


class Listing:
    def __init__(
        self,
        admission: Admission,
        members: Membership,
        zones: Zones,
        epochs: Epochs,
        presence: Presence,
        troubles: Troubles,
    ) -> None:
        self._admission = admission
        self._members = members
        self._zones = zones
        self._epochs = epochs
        self._presence = presence
        self._troubles = troubles

    def peers(self, overlay: Overlay | None = None) -> Iterator[PeerStatus]:
        """The peers that are placed, joining, or waiting for approval.

        Like `offline`, this may be read bit by bit while members come and go.
        """
        yield from sorted(
            PeerStatus(each.join.name, "pending", each.address, key, each.join)
            for key, each in self._admission.applicants.items()
        )
        for name in sorted_gradually(self._members):
            member = self._members.get(name)
            if status := member and self._status(member, overlay or self._epochs.overlay):
                yield status

    def offline(self) -> Iterator[PeerStatus]:
        """The members that `peers` does not list."""
        for name in sorted_gradually(self.offline_names()):
            binding, entry = self._admission.bindings.get(name), self._presence.entries.get(name)
            if binding and entry:
                status = PeerStatus(name, "offline", None, binding.key, None, zone=entry.zone)
                yield status._replace(tags=entry.tags, last_seen=entry.last_seen)

    def states(self) -> Counter[State]:
        """Counts what `peers` lists, without a look at those that are well."""
        members, places = self._members, self._epochs.overlay.places
        states = Counter(each.state for name, each in members.absent.items() if name in places)
        joining = len(members) - len(members.absent) - (len(places) - states.total())
        suspects = self._troubles.suspects().difference(members.absent)
        states["unreachable"] = sum(bool(self._troubles.of(name)) for name in suspects)
        states["up"] = len(places) - states.total()
        states["joining"], states["pending"] = joining, len(self._admission.applicants)
        return states

    def offline_names(self) -> list[str]:
        unplaced = self._presence.entries.keys() - self._epochs.overlay.places.keys()
        members = self._members
        return [name for name in unplaced if name in members.absent or name not in members]

    def _status(self, member: Member, overlay: Overlay) -> PeerStatus | None:
        name, control, place = member.name, member.control, overlay.places.get(member.name)
        key, join = self._admission.bindings[name].key, control.join if control else None
        tags, entry = tuple(self._admission.bindings[name].tags), self._presence.entries.get(name)
        if place is None:
            address = control.address if control else None
            return PeerStatus(name, "joining", address, key, join, tags=tags) if address else None
        trouble, state = self._troubles.of(name), member.state
        return PeerStatus(
            name,
            "unreachable" if trouble and state == "up" else state,
            self._zones.peers.get(name, place).address,
            key,
            join,
            place.segment,
            overlay.zone_name(name),
            "leaf" if place.leaf else "relay",
            trouble,
            tags,
            entry.last_seen if entry else None,
        )

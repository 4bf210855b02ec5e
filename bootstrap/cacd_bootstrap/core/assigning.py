"""Sends each peer its assignment when that has changed: as a difference, if it can take one."""

from array import array
from collections.abc import Iterable
from hashlib import sha256
from itertools import filterfalse
from typing import NamedTuple

from cacd_bootstrap.core.backlog import Backlog, Worklist
from cacd_bootstrap.core.documents import Documents
from cacd_bootstrap.core.effects import Close, Outbox
from cacd_bootstrap.core.membership import ControlConnection, Member, Membership
from cacd_bootstrap.core.overlay import Overlay
from cacd_node.trust.certificates import SIGNATURE_BYTES
from cacd_node.wire.control import Assign, Farewell, PassOn, Stage, Switch
from cacd_node.wire.differences import Fields, difference, packed
from cacd_node.wire.features import Feature

_FIXED_COST = 12  # of an assignment, as the backlog counts: mostly that of its signatures
_RECORD_COST = 3
_MOST_LINKS = 256  # Any more are a home's guests, which are not in its assignment.


class Offer(NamedTuple):
    """A staged assignment that a peer holds."""

    connection: int
    epoch: int
    digest: bytes


class Assigner:
    """An assignment is made when its turn comes, so changes that pile up cost one."""

    def __init__(
        self,
        overlay: Overlay,
        documents: Documents,
        members: Membership,
        backlog: Backlog,
        outbox: Outbox,
    ) -> None:
        self.overlay = overlay  # in force
        self._documents = documents
        self._members = members
        self._outbox = outbox
        self._committed: dict[str, Offer] = {}
        self._untold: Worklist[str | int] = Worklist(backlog, self._tell)
        self._unswitched = Worklist(backlog, self._switch)

    def __len__(self) -> int:
        return len(self._untold) + len(self._unswitched)

    @property
    def is_switching(self) -> bool:
        return bool(self._unswitched)

    def tell(self, names: list[str], leavers: Iterable[int] = ()) -> None:
        """`leavers` are connections, which are closed once the others have been told.

        Cut-off peers come first: a relay's own assignment may end its link to them.
        """
        is_absent = self._members.absent.__contains__
        self._untold.add([*filter(is_absent, names), *filterfalse(is_absent, names), *leavers])

    def owes(self, name: str) -> bool:
        return name in self._untold or name in self._committed

    def flush(self, name: str) -> None:
        """Sends that peer at once whatever it is owed."""
        self._switch(name)
        self._untold.flush(name)

    def switch_to(self, overlay: Overlay, offers: dict[str, Offer]) -> None:
        self.overlay, self._committed = overlay, offers
        self.tell(list(self._members.absent))
        self._unswitched.add(offers)

    def _switch(self, name: str) -> int:
        offer, member = self._committed.pop(name, None), self._members.get(name)
        if offer and member and member.control and member.control.id == offer.connection:
            member.assigned, member.control.epoch = offer.digest, offer.epoch
            self._outbox.send(offer.connection, Switch(epoch=offer.epoch))
        return 1

    def _tell(self, whom: str | int) -> int:
        if isinstance(whom, int):
            self._outbox.send(whom, Farewell())
            self._outbox.do(Close(whom))
        elif whom in self.overlay.places:
            self._switch(whom)
            return self.assign(self._members[whom])
        return 1

    def assign(self, member: Member) -> int:
        """By its own connection, or else whole through a neighbour, where one could get lost."""
        if not (via := member.control or member.relay):
            return 1
        signed_before = len(self.overlay.records)
        content = self._documents.content(self.overlay, member.name)
        if (digest := _digest(content)) != member.assigned:
            member.assigned = digest
            fields, signed = self._documents.signed(self.overlay, content)
            if member.control:
                via.epoch = self.overlay.head.epoch
                signed, is_difference = _shortened(via, fields, signed)
                self._outbox.send(via.id, Assign(assignment=signed, is_difference=is_difference))
            else:
                self._outbox.send(via.id, PassOn(name=member.name, assignment=signed))
        return cost_of(self.overlay, member.name, signed_before)

    def stage(
        self, name: str, control: ControlConnection, staged: Overlay, held: bytes, spread: float
    ) -> Offer | None:
        """Sends nothing if the assignment has the digest `held`."""
        content = self._documents.content(staged, name)
        if (digest := _digest(content)) == held:
            return None
        signed, is_difference = _shortened(control, *self._documents.signed(staged, content))
        message = Stage(assignment=signed, spread=spread, is_difference=is_difference)
        self._outbox.send(control.id, message)
        return Offer(control.id, staged.head.epoch, digest)


def cost_of(overlay: Overlay, name: str, signed_before: int) -> int:
    """A long segment serves hundreds of records, which may all have had to be signed."""
    links = min(len(overlay.topology.adjacent[name]), _MOST_LINKS)
    return _FIXED_COST + links // 4 + _RECORD_COST * (len(overlay.records) - signed_before)


def _digest(content: Fields) -> bytes:
    return sha256(packed(content)).digest()[:16]


def _shortened(control: ControlConnection, fields: Fields, signed: bytes) -> tuple[bytes, bool]:
    if not control.join.features & Feature.SCALE:
        return signed, False
    held = set(control.parts)
    short, parts = difference(fields, held)
    control.parts = array("q", parts)
    return (signed[:SIGNATURE_BYTES] + short, True) if held else (signed, False)

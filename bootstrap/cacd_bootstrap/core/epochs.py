"""From one epoch to the next: a batch of joins and leaves, new direct links, or a full re-plan.

A re-plan is staged first, and batches wait meanwhile, so the staged overlay always has the same
members as the one in force. Its number is saved before any peer sees it and is never used again.
The plan itself is saved before the first Switch, because one switched peer switches the rest.
"""

from collections.abc import Iterable
from logging import INFO
from random import Random

from cacd_bootstrap.core.admission import Admission
from cacd_bootstrap.core.effects import Outbox
from cacd_bootstrap.core.membership import Member, Membership
from cacd_bootstrap.core.overlay import Overlay
from cacd_bootstrap.core.pacing import Batch, Staging
from cacd_bootstrap.core.saved import Head, Place
from cacd_bootstrap.planning.churn import merge, split
from cacd_bootstrap.planning.direct import within_limits
from cacd_node.overlay.layout import Layout
from cacd_node.overlay.ring import RING, Segment
from cacd_node.overlay.topology import Pair
from cacd_node.wire.control import Assign, PassOn, Switch
from cacd_node.wire.names import Address


class Epochs:
    def __init__(
        self,
        overlay: Overlay,
        members: Membership,
        admission: Admission,
        outbox: Outbox,
        rng: Random,
    ) -> None:
        self.overlay = overlay
        self.batch = Batch()
        self.staging: Staging | None = None
        self._members = members
        self._admission = admission
        self._outbox = outbox
        self._rng = rng

    @property
    def due(self) -> float:
        return self.staging.due if self.staging else self.batch.due

    @property
    def idle(self) -> bool:
        return not self.staging and not self.batch.names

    def advance(self) -> list[Member]:
        """Do what is due. Returns the members that this took out."""
        if self.staging:
            self._switch(self.staging)
            return []
        return self._apply_batch()

    def bring_up_to_date(self, member: Member) -> None:
        """Send a placed member its assignment, by its own connection or through a neighbour."""
        name = member.name
        if member.session:
            connection = member.session.connection
            self._outbox.send(connection, Assign(assignment=self.overlay.assignment(name)))
            self._offer_staged(member)
        elif member.voucher:
            message = PassOn(name=name, assignment=self.overlay.assignment(name))
            self._outbox.send(member.voucher.connection, message)

    # --- Joins and leaves

    def _apply_batch(self) -> list[Member]:
        members = [self._members[name] for name in sorted(self.batch.names)]
        self.batch = Batch()
        places = self.overlay.places
        departed = [member for member in members if member.departing]
        leaving = [member.name for member in departed if member.name in places]
        addresses = {
            member.name: member.session.address
            for member in members
            if member.session and not member.departing
            if member.name not in places or places[member.name].address != member.session.address
        }
        if leaving or addresses:
            self._publish(self._rearranged(leaving, addresses))
            joined = len(addresses.keys() - places.keys())
            moved = len(addresses) - joined
            self._log(f"{joined} joined, {len(leaving)} left, {moved} changed address")
        return departed

    def _rearranged(self, leaving: list[str], addresses: dict[str, Address]) -> Overlay:
        old = self.overlay
        epoch = old.head.epoch + 1
        kept = merge(old.topology.layout, leaving)
        joining = [name for name in addresses if name not in old.places]
        layout = split(kept, joining, self._rng.randrange(RING))
        places = {}
        for name, segment in layout.segments.items():
            place = old.places.get(name) or self._first_place(name, segment, addresses[name], epoch)
            if segment != place.segment:
                place = place.model_copy(update={**segment._asdict(), "epoch": epoch})
            if name in addresses:
                place = place.model_copy(update=addresses[name]._asdict())
            places[name] = place
        # An empty ring is laid out afresh, from a new shift.
        number = epoch if joining and not kept else old.head.layout
        head = Head(epoch=epoch, layout=number, routing=old.head.routing)
        return old.successor(head, places, old.direct)

    def _first_place(self, name: str, segment: Segment, address: Address, epoch: int) -> Place:
        key = self._admission.bindings[name].key
        where = {**segment._asdict(), **address._asdict()}
        return Place(name=name, key=key, epoch=epoch, basis=b"", **where)

    def _publish(self, overlay: Overlay) -> None:
        previous, self.overlay = self.overlay, overlay
        overlay.save_over(previous, self._outbox)
        changed = [self._members[name] for name in overlay.changed_since(previous)]
        # The cut off come first: a voucher's own assignment may end its link to them.
        for member in sorted(changed, key=lambda member: member.session is not None):
            self.bring_up_to_date(member)

    # --- Direct links

    def relink(self, direct: Iterable[Pair], cap: int | None) -> None:
        """No staging: peers route around a link until it is up, and drain the ones they lose."""
        old = self.overlay
        fitting = within_limits(old.topology.layout, direct, cap).direct if cap else []
        added, dropped = len(set(fitting) - old.direct), len(old.direct - set(fitting))
        if added or dropped:
            head = old.head.model_copy(update={"epoch": old.head.epoch + 1})
            self._publish(old.successor(head, old.places, fitting))
            self._log(f"{added} direct links added, {dropped} dropped")

    # --- Full re-plans

    def stage(self, planned: Layout, direct: Iterable[Pair], basis: bytes, now: float) -> None:
        """`planned` may be for the members of some epochs ago."""
        old = self.overlay
        epoch = old.head.epoch + 1
        kept = merge(planned, planned.segments.keys() - old.places.keys())
        joined = sorted(old.places.keys() - planned.segments.keys())
        places = {}
        for name, segment in split(kept, joined, self._rng.randrange(RING)).segments.items():
            laid_out_by = basis if name in planned.segments else b""
            changes = {**segment._asdict(), "epoch": epoch, "basis": laid_out_by}
            places[name] = old.places[name].model_copy(update=changes)
        head = Head(epoch=epoch, layout=epoch, routing=old.head.routing)
        self.staging = Staging(old.successor(head, places, direct), now)
        self._outbox.save("head", old.head.model_copy(update={"staged": epoch}).encode())
        for name in places:
            self._offer_staged(self._members[name])

    def _offer_staged(self, member: Member) -> None:
        if self.staging and member.session:
            assignment = self.staging.overlay.assignment(member.name)
            self._outbox.send(member.session.connection, Assign(assignment=assignment, staged=True))
            if not member.leaving:
                self.staging.expect(member.name)

    def _switch(self, staging: Staging) -> None:
        staging.overlay.save_over(self.overlay, self._outbox)
        self.overlay, self.staging = staging.overlay, None
        members = [self._members[name] for name in self.overlay.places]
        for member in members:
            if not member.session:
                self.bring_up_to_date(member)
        for member in members:
            if member.session:
                self._outbox.send(
                    member.session.connection, Switch(layout=self.overlay.head.layout)
                )
        self._log(f"a full re-plan, with {len(staging.waiting)} not ready for it")

    def _log(self, change: str) -> None:
        overlay = self.overlay
        self._outbox.log(
            INFO, f"epoch {overlay.head.epoch}: {change}; {len(overlay.places)} placed"
        )

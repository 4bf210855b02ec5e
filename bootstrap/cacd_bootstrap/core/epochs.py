"""From one epoch to the next: a batch of joins and leaves, new direct links, or a full re-plan.

New links and re-plans are staged first. A batch meanwhile goes ahead, and the plan is staged again
for the new members. A staged epoch's number is saved before any peer sees it and is never used
again. The plan is saved before the first Switch, because one switched peer switches the rest.
"""

from logging import INFO
from math import inf
from random import Random

from cacd_bootstrap.core.admission import Admission
from cacd_bootstrap.core.effects import Outbox
from cacd_bootstrap.core.membership import Member, Membership
from cacd_bootstrap.core.overlay import Overlay
from cacd_bootstrap.core.rollout import Batch, Draft, Staging
from cacd_bootstrap.core.saved import Place
from cacd_bootstrap.planning.churn import merge, split
from cacd_bootstrap.planning.direct import add_within_limits
from cacd_node.overlay.layout import Layout
from cacd_node.overlay.ring import RING, Segment
from cacd_node.overlay.topology import Pair, Topology
from cacd_node.wire.control import Assign, PassOn, Stage, Switch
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
        return min(self.batch.due, self.staging.due if self.staging else inf)

    @property
    def idle(self) -> bool:
        return not self.staging and not self.batch.names

    @property
    def _next_epoch(self) -> int:
        return (
            max(self.overlay.head.epoch, self.staging.overlay.head.epoch if self.staging else 0) + 1
        )

    def advance(self, now: float) -> list[Member]:
        """Returns the members that the new epoch removed."""
        if self.staging and now >= self.staging.due:
            self._switch(self.staging)
            return []
        return self._apply_batch(now)

    def bring_up_to_date(self, member: Member, now: float) -> None:
        self._assign(member)
        self._offer_staged(member, now)

    def _assign(self, member: Member) -> None:
        """Send a placed member its assignment, by its own connection or through a neighbour."""
        name = member.name
        if member.control:
            connection = member.control.id
            self._outbox.send(connection, Assign(assignment=self.overlay.assignment(name)))
        elif member.relay:
            message = PassOn(name=name, assignment=self.overlay.assignment(name))
            self._outbox.send(member.relay.id, message)

    # --- Joins and leaves

    def _apply_batch(self, now: float) -> list[Member]:
        members = [self._members[name] for name in sorted(self.batch.names)]
        self.batch = Batch()
        places = self.overlay.places
        departed = [member for member in members if member.departing]
        leaving = [member.name for member in departed if member.name in places]
        addresses = {
            member.name: member.control.address
            for member in members
            if member.control and not member.departing
            if member.name not in places or places[member.name].address != member.control.address
        }
        if leaving or addresses:
            self._publish(self._rearranged(leaving, addresses))
            joined = len(addresses.keys() - places.keys())
            moved = len(addresses) - joined
            self._log(f"{joined} joined, {len(leaving)} left, {moved} changed address")
            if self.staging:
                self._restage(self.staging, now)
        return departed

    def _rearranged(self, leaving: list[str], addresses: dict[str, Address]) -> Overlay:
        old = self.overlay
        epoch = self._next_epoch
        kept = merge(old.topology.layout, leaving)
        joining = [name for name in addresses if name not in old.places]
        layout = split(kept, joining, self._rng.randrange(RING))
        places = {}
        for name, segment in layout.segments.items():
            place = old.places.get(name) or self._first_place(name, segment, addresses[name], epoch)
            if segment != place.segment:
                place = place.updated(**segment._asdict(), epoch=epoch)
            if name in addresses:
                place = place.updated(**addresses[name]._asdict())
            places[name] = place
        # An empty ring is laid out afresh, from a new shift.
        number = epoch if joining and not kept else old.head.layout
        return old.successor(old.head.updated(epoch=epoch, layout=number), places, old.direct)

    def _first_place(self, name: str, segment: Segment, address: Address, epoch: int) -> Place:
        keys = self._admission.bindings[name].model_dump(include={"key", "session_key"})
        where = {**segment._asdict(), **address._asdict()}
        return Place(name=name, epoch=epoch, basis=b"", **keys, **where)

    def _publish(self, overlay: Overlay) -> None:
        previous, self.overlay = self.overlay, overlay
        overlay.save_over(previous, self._outbox)
        changed = [self._members[name] for name in overlay.changed_since(previous)]
        # Cut-off peers come first: a relay's own assignment may end its link to them.
        for member in sorted(changed, key=lambda member: member.control is not None):
            self._assign(member)

    # --- Plans

    def relink(self, direct: list[Pair], cap: int | None, now: float) -> None:
        def draft(old: Overlay, epoch: int) -> Overlay:
            bare = Topology(old.topology.layout)
            fitting = add_within_limits(bare, direct, cap).direct if cap else []
            return old.successor(old.head.updated(epoch=epoch), old.places, fitting)

        self._stage(draft, now)

    def replan(self, planned: Layout, direct: list[Pair], basis: bytes, now: float) -> None:
        """`planned` may be for the members of some epochs ago."""

        def draft(old: Overlay, epoch: int) -> Overlay:
            kept = merge(planned, planned.segments.keys() - old.places.keys())
            joined = sorted(old.places.keys() - planned.segments.keys())
            places = {}
            for name, segment in split(kept, joined, self._rng.randrange(RING)).segments.items():
                laid_out_by = basis if name in planned.segments else b""
                place = old.places[name]
                places[name] = place.updated(**segment._asdict(), epoch=epoch, basis=laid_out_by)
            return old.successor(old.head.updated(epoch=epoch, layout=epoch), places, direct)

        self._stage(draft, now)

    def _stage(self, draft: Draft, now: float) -> None:
        old = self.overlay
        new = draft(old, self._next_epoch)
        if (new.head.layout, new.direct) != (old.head.layout, old.direct):
            new_links = set(new.topology.links()).difference(old.topology.links())
            self.staging = Staging(draft, new, len(new_links), now)
            self._offer_to_all(self.staging, now)

    def _restage(self, staging: Staging, now: float) -> None:
        """The links that peers have opened so far stay open, and the deadline stands."""
        if self.overlay.places:
            staging.overlay = staging.draft(self.overlay, self._next_epoch)
            self._offer_to_all(staging, now)
        else:
            self.staging = None

    def _offer_to_all(self, staging: Staging, now: float) -> None:
        head = self.overlay.head.updated(staged=staging.overlay.head.epoch)
        self._outbox.save("head", head.encode())
        staging.concerned.update(staging.overlay.changed_since(self.overlay))
        staging.concerned.intersection_update(self.overlay.places)
        for name in sorted(staging.concerned):
            self._offer_staged(self._members[name], now)

    def _offer_staged(self, member: Member, now: float) -> None:
        staging = self.staging
        if staging and member.control and member.name in staging.concerned:
            assignment = staging.overlay.assignment(member.name)
            spread = max(0, staging.dialled_by - now)
            self._outbox.send(member.control.id, Stage(assignment=assignment, spread=spread))
            staging.expect(member.name)

    def _switch(self, staging: Staging) -> None:
        old, new = self.overlay, staging.overlay
        new.save_over(old, self._outbox)
        self.overlay, self.staging = new, None
        members = [self._members[name] for name in sorted(staging.concerned)]
        for member in members:
            if not member.control:
                self._assign(member)
        for member in members:
            if member.control:
                self._outbox.send(member.control.id, Switch(epoch=new.head.epoch))
        change = "a full re-plan"
        if new.head.layout == old.head.layout:
            added, dropped = len(new.direct - old.direct), len(old.direct - new.direct)
            change = f"{added} direct links added and {dropped} dropped"
        self._log(f"{change}, with {len(staging.waiting)} not ready for it")

    def _log(self, change: str) -> None:
        overlay = self.overlay
        self._outbox.log(
            INFO, f"epoch {overlay.head.epoch}: {change}; {len(overlay.places)} placed"
        )

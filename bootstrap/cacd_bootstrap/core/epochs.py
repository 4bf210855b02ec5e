"""From one epoch to the next: a batch of joins and leaves, new direct links, or a full re-plan.

New links and re-plans are staged first. Batches meanwhile go ahead, and the staged overlay follows
them. A staged epoch's number is saved before any peer sees it and is never used again. The plan is
saved before the first Switch, because one switched peer switches the rest.
"""

from collections.abc import Iterable
from itertools import filterfalse, islice
from logging import INFO
from math import inf
from random import Random
from typing import NamedTuple

from cacd_bootstrap import limits
from cacd_bootstrap.core.admission import Admission
from cacd_bootstrap.core.arranging import Arranger, Wanted, ring_of
from cacd_bootstrap.core.assigning import Assigner
from cacd_bootstrap.core.authority import Authority
from cacd_bootstrap.core.backlog import Backlog, finish
from cacd_bootstrap.core.batch import Batch
from cacd_bootstrap.core.directory import Directory
from cacd_bootstrap.core.documents import Documents
from cacd_bootstrap.core.effects import Outbox
from cacd_bootstrap.core.membership import Member, Membership
from cacd_bootstrap.core.overlay import Changes, Overlay
from cacd_bootstrap.core.rollout import Rollout
from cacd_bootstrap.core.saved import Place
from cacd_bootstrap.core.staging import Plan, StagedOverlay
from cacd_bootstrap.core.zones import Zones
from cacd_node.overlay.ring import RING


class Advance(NamedTuple):
    departed: Iterable[Member] = ()
    changed: Iterable[str] = ()  # Their places, or their zones' names, may be others.
    is_regrouped: bool = False  # A peer has come, gone, or moved to another ring.


class Epochs:
    def __init__(
        self,
        overlay: Overlay,
        authority: Authority,
        admission: Admission,
        members: Membership,
        zones: Zones,
        backlog: Backlog,
        outbox: Outbox,
        rng: Random,
    ) -> None:
        self.batch = Batch()
        self.rollout: Rollout | None = None
        self._directory = Directory(overlay.places.values())
        self.documents = Documents(authority, self._directory)
        self.assigner = Assigner(overlay, self.documents, members, backlog, outbox)
        self._arranger = Arranger(overlay, zones, rng)
        self._members = members
        self._zones = zones
        self._admission = admission
        self._backlog = backlog
        self._outbox = outbox
        self._rng = rng
        self._waiting: dict[str, None] = {}  # names for which the last epoch had no room
        self._burst = 0  # changes that have been made since none was waiting
        self._reserved = 0  # the highest epoch that has been set aside for a staged overlay

    @property
    def overlay(self) -> Overlay:
        return self.assigner.overlay

    @property
    def due(self) -> float:
        return min(self.batch.due, self.rollout.due if self.rollout else inf)

    @property
    def is_rolling_out(self) -> bool:
        return self.rollout is not None or self.assigner.is_switching

    @property
    def idle(self) -> bool:
        return not (self.rollout or self.assigner) and self.batch.due == inf

    def advance(self, now: float) -> Advance:
        """The backlog must be paused meanwhile."""
        if self.rollout and now >= self.rollout.due:
            self._switch(self.rollout)
            return Advance()
        return self._apply_batch(now)

    def follow_zones(self, now: float) -> None:
        """Batches whatever has been found out since the last call."""
        names, is_news = self._zones.take_news()
        for name in names:
            place, where = self.overlay.places.get(name), self._zones.peers.get(name)
            if where and not (place and place.whereabouts == where):
                is_elsewhere = place is not None and place.address != where.address
                self.batch.add(name, now, urgent=is_elsewhere)
        if is_news and self.batch.due == inf:
            self.batch.open(now)

    def evict(self, name: str, now: float) -> None:
        if name not in self._waiting:
            self.batch.add(name, now, urgent=False)

    def bring_up_to_date(self, member: Member) -> None:
        """For a placed member that has a new connection, or a new relay."""
        member.assigned = b""
        if not member.control:
            self.assigner.tell([member.name])
            return
        self.assigner.assign(member)
        if self.rollout:
            self.rollout.offer(member.name)

    def record(self, name: str) -> bytes:
        return self.documents.record(self.overlay, name)

    # --- Numbers

    def retag(self, name: str, now: float) -> int:
        """Returns an epoch from which on every record of that peer has its present tags."""
        if name in self.overlay.places:
            self.batch.hurry(name, now)  # No plan must take that epoch first.
        return self._reserve() if self.rollout else self._unused

    @property
    def _unused(self) -> int:
        return max(self.overlay.head.epoch, self._reserved) + 1

    def _reserve(self, epoch: int = 0) -> int:
        self._reserved = epoch or self._unused
        self._save_head()
        return self._reserved

    def _first_of(self, epochs: int) -> int:
        """They come from below those of a staged overlay, while there is room."""
        after = self.overlay.head.epoch + 1
        fits = self.rollout and after + epochs <= self.rollout.staged.first_epoch
        return after if fits else self._unused

    def _save_head(self) -> None:
        head = self.overlay.head
        staged = self._reserved if self._reserved > head.epoch else 0
        self._outbox.save("head", head.updated(staged=staged).encode())

    # --- Joins and leaves

    def _apply_batch(self, now: float) -> Advance:
        overlay, head = self.overlay, self.overlay.head
        departed, wanted = self._take_batch(now)
        self._arranger.rearrange(overlay, wanted, self._first_of)
        if not overlay.is_changed:
            overlay.head = head
        finish(overlay.settle())
        changes = overlay.take_changes()
        both = [(before, overlay.places.get(name)) for name, before in changes.before.items()]
        if overlay.head is not head:
            self._publish(changes, both)
        self._burst = self._burst + len(wanted) if self._waiting else 0
        if self._waiting and self._burst + len(self._waiting) <= limits.JOIN_BURST:
            # Peers would dial links that the rest of this batch is about to replace.
            self._backlog.postpone(self.batch.due + limits.SLICE_INTERVAL)
        leavers = (member.control.id for member in departed if member.control)
        self.assigner.tell(overlay.concerned_by(changes), leavers)
        if self.rollout and overlay.head is not head:
            self._follow(self.rollout, changes)
        if self._arranger.unwired:
            self.batch.open(now, urgent=True)
        is_regrouped = any(not (a and b) or ring_of(a) != ring_of(b) for a, b in both)
        changed = overlay.places if changes.concern_all else changes.before
        return Advance(departed, changed, is_regrouped)

    def _publish(self, changes: Changes, both: list[tuple[Place | None, Place | None]]) -> None:
        for before, place in both:
            self._directory.replace(before, place)
        for key, value in changes.saves.items():
            self._outbox.save(key, value)
        self._save_head()
        joined, left = (sum(pair[side] is None for pair in both) for side in (0, 1))
        moved = sum(a.address != b.address for a, b in both if a and b)
        self._log(f"{joined} joined, {left} left, {moved} changed address")

    def _take_batch(self, now: float) -> tuple[list[Member], Wanted]:
        """Past a limit, changes wait for the next epoch. A move cannot: its zone may be gone."""
        names, waiting = self.batch.names, self._waiting
        waiting |= dict.fromkeys(sorted(names))
        due = {*islice(waiting, limits.MOST_IN_AN_EPOCH), *filterfalse(self._can_wait, names)}
        departed = [member for name in sorted(due) if (member := self._members[name]).departing]
        for member in departed:
            self._zones.forget(member.name)
        self.batch = Batch()
        self.follow_zones(now)
        moved, self.batch = self.batch.names, Batch()
        for name in due:
            del waiting[name]
        waiting |= {name: None for name in sorted(moved - due) if self._members[name].departing}
        if waiting:
            self.batch.hurry(next(iter(waiting)), now + limits.SLICE_INTERVAL)
        return departed, {name: self._wanted(name) for name in sorted(due | moved)}

    def _can_wait(self, name: str) -> bool:
        place, where = self.overlay.places.get(name), self._zones.peers.get(name)
        if place is None or where is None:
            return True
        is_there = (place.zone, place.leaf) == (where.zone, where.leaf)
        return is_there and place.tags == self._admission.bindings[name].tags

    def _wanted(self, name: str) -> Place | None:
        """A newcomer gets its segment and its epoch next."""
        place, where = self.overlay.places.get(name), self._zones.peers.get(name)
        if where is None or not (place or self._members[name].control):
            return None
        binding = self._admission.bindings[name]
        known = {"tags": binding.tags, **where._asdict()}
        if place:
            return place.updated(**known)
        keys = binding.model_dump(include={"key", "session_key"})
        return Place(name=name, epoch=0, basis=b"", start=0, length=RING, **keys, **known)

    # --- Plans

    def stage(self, plan: Plan) -> None:
        first = self._unused + len(self.overlay.places) // limits.PEERS_PER_SPARE_EPOCH
        staged = StagedOverlay(plan, self.overlay, first, self._zones.barred, self._rng)
        self._reserve(staged.overlay.head.epoch)
        self.rollout = self.rollout or Rollout(
            staged, self._reserve, self.assigner, self._members, self._backlog
        )
        self.rollout.start(staged)

    def _follow(self, rollout: Rollout, changes: Changes) -> None:
        if not self.overlay.places:
            rollout.stop()
            self.rollout = None
        elif rollout.staged.fits(self.overlay):
            rollout.follow(changes)
        else:
            self.stage(rollout.staged.plan)

    def _switch(self, rollout: Rollout) -> None:
        old, staged, self.rollout = self.overlay, rollout.staged, None
        rollout.stop()
        self._backlog.add(rollout.dismantle())
        if not (staged.saves or rollout.offers):
            return
        self._outbox.save_all(staged.saves)
        self.assigner.switch_to(staged.overlay, rollout.offers)
        self.assigner.tell(rollout.unoffered.take())
        self._save_head()
        change = "a full re-plan"
        if self.overlay.head.layout == old.head.layout:
            change = f"{staged.added} direct links added and {staged.dropped} dropped"
        self._log(f"{change}, with {len(rollout.waiting)} not ready for it")
        self._backlog.add(old.dismantle())

    def _log(self, change: str) -> None:
        overlay = self.overlay
        self._outbox.log(
            INFO, f"epoch {overlay.head.epoch}: {change}; {len(overlay.places)} placed"
        )

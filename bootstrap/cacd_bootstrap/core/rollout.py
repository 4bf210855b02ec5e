"""Offers a staged overlay to its peers at a pace, and says when to switch to it."""

from collections import Counter
from collections.abc import Callable
from math import inf

from cacd_bootstrap import limits
from cacd_bootstrap.core.assigning import Assigner, Offer, cost_of
from cacd_bootstrap.core.backlog import Backlog, Job, Worklist, finish
from cacd_bootstrap.core.membership import Membership
from cacd_bootstrap.core.overlay import Changes
from cacd_bootstrap.core.staging import StagedOverlay


class Rollout:
    """`reserve` gives an epoch that is saved as used."""

    def __init__(
        self,
        staged: StagedOverlay,
        reserve: Callable[[], int],
        assigner: Assigner,
        members: Membership,
        backlog: Backlog,
    ) -> None:
        self.staged = staged
        self.offers: dict[str, Offer] = {}
        self.waiting: set[str] = set()
        self.unoffered = Worklist(backlog, self.offer)
        self._reserve = reserve
        self._assigner = assigner
        self._members = members
        self._backlog = backlog
        self._job: Job = iter(())
        self._is_built = self._is_offered = False
        self._spread = 0.0
        self._dialled_by = inf
        self._latest = -inf  # when a peer was last ready

    @property
    def due(self) -> float:
        if not self._is_offered:
            return inf
        if not self.waiting:
            return self._latest
        deadline = self._dialled_by + limits.STAGING_LONGEST_WAIT
        if len(self.offers) > 2 * len(self.waiting):
            return min(deadline, max(self._latest, self._dialled_by) + limits.STAGING_QUIET)
        return deadline

    def start(self, staged: StagedOverlay) -> None:
        """When a plan is staged again, the links opened so far stay, and the deadline stands."""
        self.stop()
        self.offers = {name: offer._replace(digest=b"") for name, offer in self.offers.items()}
        self.staged, self._job = staged, self._run(staged)
        self._backlog.add(self._job)

    def stop(self) -> None:
        self._backlog.cancel(self._job)
        self._is_built = self._is_offered = False

    def dismantle(self) -> Job:
        """It is in a cycle, and would otherwise keep its plan until a full garbage collection."""
        yield min(len(self.offers), limits.SLICE_WORK)
        del self.staged

    def _run(self, staged: StagedOverlay) -> Job:
        yield from staged.build()
        new_ends, hosts = 0, Counter[tuple[str, str]]()
        for name, place in staged.overlay.places.items():
            hosts[place.seen, place.host] += 1
            before = self._assigner.overlay.topology.adjacent.get(name, {})
            new_ends += len(staged.overlay.topology.adjacent[name].keys() - before.keys())
            yield 1
        while staged.lags:
            yield from staged.follow(self._assigner.overlay, self._reserve())
        self._is_built = True
        # Peers that share a host share its processors, and must go on routing meanwhile.
        slowness = max(1, min(max(hosts.values()) / limits.CROWD, limits.CROWD_SLOWNESS))
        self._spread = slowness * min(limits.LONGEST_SPREAD, limits.SPREAD_PER_LINK * new_ends / 2)
        concerned = staged.overlay.concerned_by(staged.take_changes())
        for name in dict.fromkeys([*self.offers, *concerned]):
            yield self.offer(name)
        self._is_offered, self._latest = True, self._backlog.now
        self._dialled_by = min(self._dialled_by, self._latest + self._spread)

    def follow(self, changes: Changes) -> None:
        """The overlay in force has changed."""
        staged, current = self.staged, self._assigner.overlay
        staged.note(changes)
        if self._is_built:
            finish(staged.follow(current, self._reserve()))
            concerned = staged.overlay.concerned_by(staged.take_changes())
            self.unoffered.add([*concerned, *current.concerned_by(changes)])

    def offer(self, name: str) -> int:
        if not (self._is_built and (member := self._members.get(name)) and member.control):
            return 1
        if name not in (overlay := self.staged.overlay).places:
            return 1
        self._assigner.flush(name)
        signed_before = len(overlay.records)
        held = self.offers[name].digest if name in self.offers else member.assigned
        spread = max(0, min(self._spread, self._dialled_by - self._backlog.now))
        if offer := self._assigner.stage(name, member.control, overlay, held, spread):
            self.offers[name] = offer
            self.waiting.add(name)
        return cost_of(overlay, name, signed_before)

    def confirm(self, name: str, epoch: int, now: float) -> None:
        if name in self.waiting and self.offers[name].epoch == epoch:
            self.waiting.remove(name)
            self._latest = now

    def disconnected(self, name: str) -> None:
        self.waiting.discard(name)
        self.offers.pop(name, None)

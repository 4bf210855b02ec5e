"""When to review the overlay against its demand.

a request           at once, and it ends in a full re-plan
new settings        soon, likewise; also when a peer that --demand names has joined
the cap exceeded    soon
new demand or peers after the interval
"""

from collections.abc import Set
from math import inf
from typing import NamedTuple

from cacd_bootstrap import limits
from cacd_bootstrap.core.matrix import Matrix
from cacd_bootstrap.core.overlay import Overlay
from cacd_bootstrap.planning.measured import enough_messages
from cacd_bootstrap.planning.options import PlanOptions
from cacd_bootstrap.planning.review import Decision


class PlanInputs(NamedTuple):
    fingerprint: bytes = b""  # a hash of the declared demand and the planner's options
    names: Set[str] = frozenset()  # the peers that the declared demand names

    def is_reflected_in(self, overlay: Overlay) -> bool:
        """A peer that the demand does not name needs no plan: a split segment will do."""
        if (+overlay.bases).keys() - {b"", self.fingerprint}:
            return False
        return not self.fingerprint or self.names.isdisjoint(overlay.unplanned)


class Replanning:
    """At most one review runs at a time."""

    def __init__(
        self, inputs: PlanInputs, options: PlanOptions, interval: float, matrix: Matrix, now: float
    ) -> None:
        self.inputs = inputs
        self.running = False
        self._options = options
        self._interval = interval
        self._matrix = matrix
        self._requests = self._taken_up = self._answered = 0  # counted from one
        self._outcome: Decision | str = ""
        self._outdated_since = self._over_cap_since = inf
        self._members_changed = False
        self._latest_join = -inf
        self._requested_at = self._not_before = -inf
        self._next_routine = now + interval
        self._ended_at, self._peers = now, 0

    @property
    def idle(self) -> bool:
        """Routine reviews do not count: most change nothing."""
        pressing = min(self._outdated_since, self._over_cap_since) < inf
        return self._answered == self._requests and not pressing

    @property
    def due(self) -> float:
        if self.running:
            return inf
        if self._taken_up < self._requests:
            return self._requested_at
        quiet = self._latest_join + limits.REPLAN_QUIET
        waits = (
            (self._outdated_since, limits.REPLAN_LONGEST_WAIT),
            (self._over_cap_since, limits.OVER_CAP_LONGEST_WAIT),
        )
        pressing = min(min(max(since, quiet), since + longest) for since, longest in waits)
        rested = self._ended_at + self._peers * limits.REVIEW_PAUSE_PER_PEER
        routine = self._next_routine if self._has_changed else inf
        return max(self._not_before, rested, min(pressing, routine))

    @property
    def _has_changed(self) -> bool:
        matrix = self._matrix
        changed = (
            self._members_changed or matrix.unreviewed >= limits.LEAST_NEW_DEMAND * matrix.total
        )
        return changed and matrix.total > 0

    def request(self, now: float) -> int:
        """Requests that wait together share one plan."""
        self._requests += 1
        self._requested_at = now
        return self._requests

    def outcome_of(self, request: int) -> Decision | str | None:
        return self._outcome if self._answered >= request else None

    def note_join(self, now: float) -> None:
        self._latest_join = now

    def note_members_changed(self) -> None:
        self._members_changed = True

    def inspect(self, overlay: Overlay, now: float) -> None:
        """Call whenever the overlay changes."""
        self._peers = len(overlay.places)
        is_measured = self._matrix.total >= enough_messages(self._peers)
        inputs = PlanInputs(self.inputs.fingerprint) if is_measured else self.inputs
        reflected = inputs.is_reflected_in(overlay)
        self._outdated_since = inf if reflected else min(self._outdated_since, now)
        graph, cap = overlay.topology, self._options.cap
        fits = self._options.has_direct_links or not graph.direct_count
        fits &= cap is None or graph.max_capped_degree <= cap
        self._over_cap_since = inf if fits else min(self._over_cap_since, now)

    def start(self) -> str | None:
        """Returns why this review must end in a full re-plan, if it must."""
        self.running = True
        self._taken_up = self._requests
        self._members_changed = False
        self._matrix.unreviewed = 0
        if self._answered < self._taken_up:
            return "it was asked for"
        return "--demand or the settings call for it" if self._outdated_since < inf else None

    def finish(self, outcome: Decision | str, now: float) -> None:
        """Call `inspect` once the decision is carried out."""
        self._end(outcome)
        self._outdated_since = self._over_cap_since = inf
        self._next_routine, self._ended_at = now + self._interval, now

    def fail(self, reason: str, now: float) -> None:
        self._end(reason)
        self._members_changed = True  # this makes the review due again
        self._not_before = now + limits.PLAN_RETRY

    def _end(self, outcome: Decision | str) -> None:
        self.running = False
        if self._answered < self._taken_up:
            self._answered, self._outcome = self._taken_up, outcome

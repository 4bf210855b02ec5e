"""When to make a full re-plan."""

from collections.abc import Container, Iterable
from math import inf
from typing import NamedTuple

from cacd_bootstrap import limits
from cacd_bootstrap.core.saved import Place


class Basis(NamedTuple):
    """What the core needs to know of the demand that plans are made from."""

    fingerprint: bytes = b""  # of the demand and the planner's options; empty without demand
    names: Container[str] = frozenset()

    def is_honoured(self, place: Place) -> bool:
        """A split is good enough for a peer of which the demand says nothing."""
        return place.basis == self.fingerprint or not (place.basis or place.name in self.names)


class Replanning:
    """At most one plan is being made at a time."""

    def __init__(self, basis: Basis) -> None:
        self.basis = basis
        self.running = False
        self._requested = False
        self._stale_since = inf
        self._latest_join = -inf
        self._not_before = -inf

    @property
    def idle(self) -> bool:
        return not (self.running or self._requested) and self._stale_since == inf

    @property
    def due(self) -> float:
        if self.running:
            return inf
        if self._requested:
            return self._not_before
        quiet = max(self._stale_since, self._latest_join + limits.REPLAN_QUIET)
        return max(self._not_before, min(quiet, self._stale_since + limits.REPLAN_LONGEST_WAIT))

    def request(self, now: float) -> None:
        self._requested = True
        self._not_before = now

    def note_join(self, now: float) -> None:
        self._latest_join = now

    def review(self, places: Iterable[Place], now: float) -> None:
        """Call whenever the places change."""
        honoured = all(map(self.basis.is_honoured, places))
        self._stale_since = inf if honoured else min(self._stale_since, now)

    def start(self) -> None:
        self.running = True
        self._requested = False

    def finish(self) -> None:
        self.running = False
        self._stale_since = inf

    def fail(self, now: float) -> None:
        self.running = False
        self._not_before = now + limits.PLAN_RETRY

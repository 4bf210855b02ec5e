"""How long to wait for the rest of a burst of changes."""

from math import inf

from cacd_bootstrap import limits


class Batch:
    """Changes wait here, so that a burst of them shares one epoch."""

    def __init__(self) -> None:
        self.names: set[str] = set()
        self.due = inf
        self._deadline = self._opened = inf
        self._held_until = -inf
        self._is_urgent = False

    def add(self, name: str, now: float, *, urgent: bool) -> None:
        if name in self.names and not urgent:
            return
        self.names.add(name)
        self.open(now, urgent=urgent)

    def hurry(self, name: str, now: float) -> None:
        self.names.add(name)
        self.due = self._deadline = now
        self._is_urgent = True

    def hold(self, now: float) -> None:
        """More of a crowd is on its way, and would replace the links of an epoch made now."""
        if self.names and not self._is_urgent:
            last = self._opened + limits.BATCH_LONGEST_HOLD
            self._held_until = min(now + limits.BATCH_HOLD, last)
            self.due = max(self.due, self._held_until)

    def open(self, now: float, *, urgent: bool = False) -> None:
        """With no name, this is for a change to what bridges and homes are chosen by."""
        longest = limits.BATCH_URGENT_WAIT if urgent else limits.BATCH_LONGEST_WAIT
        changes = max(1, len(self.names))
        quiet = min(changes * limits.BATCH_QUIET_PER_CHANGE, limits.BATCH_LONGEST_QUIET)
        self._deadline = min(self._deadline, now + longest)
        self._opened, self._is_urgent = min(self._opened, now), self._is_urgent or urgent
        due = min(self._deadline, now + quiet)
        self.due = due if self._is_urgent else max(due, self._held_until)

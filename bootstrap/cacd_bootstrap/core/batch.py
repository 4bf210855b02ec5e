"""How long to wait for the rest of a burst of changes."""

from math import inf

from cacd_bootstrap import limits


class Batch:
    """Changes wait here, so that a burst of them shares one epoch."""

    def __init__(self) -> None:
        self.names: set[str] = set()
        self.due = inf
        self._deadline = inf

    def add(self, name: str, now: float, *, urgent: bool) -> None:
        if name in self.names and not urgent:
            return
        self.names.add(name)
        self.open(now, urgent=urgent)

    def hurry(self, name: str, now: float) -> None:
        self.names.add(name)
        self.due = self._deadline = now

    def open(self, now: float, *, urgent: bool = False) -> None:
        """With no name, this is for a change to what bridges and homes are chosen by."""
        longest = limits.BATCH_URGENT_WAIT if urgent else limits.BATCH_LONGEST_WAIT
        changes = max(1, len(self.names))
        quiet = min(changes * limits.BATCH_QUIET_PER_CHANGE, limits.BATCH_LONGEST_QUIET)
        self._deadline = min(self._deadline, now + longest)
        self.due = min(self._deadline, now + quiet)

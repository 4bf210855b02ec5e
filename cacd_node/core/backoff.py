"""How long to wait before dialling again."""

from math import inf

from cacd_node import limits
from cacd_node.core.context import Context


class Backoff:
    """Doubles with each failure. A connection that flaps counts as a failure."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._ceiling = limits.REDIAL_FIRST
        self._up_since = inf

    def succeeded(self) -> None:
        self._up_since = self._context.now

    def next_delay(self) -> float:
        if self._context.now - self._up_since >= limits.STABLE_AFTER:
            self._ceiling = limits.REDIAL_FIRST
        self._up_since = inf
        delay = self._ceiling * self._context.rng.uniform(0.5, 1)
        self._ceiling = min(2 * self._ceiling, limits.REDIAL_LONGEST)
        return delay

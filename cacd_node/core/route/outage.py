"""A destination that a whole search has failed to reach.

Searching for a dead peer costs a full TTL each way, and everybody who talks to it would do so at
once. So between ever rarer searches, packets get a short TTL, and turn back at the first relay that
has lost its link to the destination. A peer that returns is still found by the next of those.
"""

from cacd_node import limits
from cacd_node.core.context import Context
from cacd_node.errors import Cause


class Outage:
    def __init__(self, context: Context, cause: Cause) -> None:
        self.cause = cause  # why the last search failed
        self._context = context
        self._pause = limits.FIRST_SEARCH_PAUSE
        self._next_search = 0.0
        self._is_searching = True

    def may_search(self) -> bool:
        self._is_searching |= self._context.now >= self._next_search
        return self._is_searching

    def not_reached(self, cause: Cause) -> bool:
        """Returns whether this bounce ends a search."""
        if not self._is_searching:
            return False
        self.cause, self._is_searching = cause, False
        self._next_search = self._context.now + self._pause
        self._pause = min(2 * self._pause, limits.LONGEST_SEARCH_PAUSE)
        return True

"""Destinations that a whole search has failed to reach.

Searching for a dead peer costs a full TTL each way, and everybody who talks to it would do so at
once. So between ever rarer searches, packets are brief: they turn back at the first relay that has
lost its link to the destination. A peer that returns is still found by the next of those.
"""

from dataclasses import dataclass

from cacd_node import limits
from cacd_node.core.context import Context


@dataclass(slots=True)
class _Outage:
    reason: str  # why the last search failed
    pause: float = limits.FIRST_SEARCH_PAUSE
    next_search: float = 0.0
    is_searching: bool = True


class Outages:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._outages: dict[str, _Outage] = {}

    def may_search(self, dst: str) -> bool:
        outage = self._outages.get(dst)
        if outage and self._context.now >= outage.next_search:
            outage.is_searching = True
        return outage is None or outage.is_searching

    def not_reached(self, dst: str, reason: str) -> tuple[str, bool]:
        """Why the last search failed, and whether this was the end of one."""
        outage = self._outages.setdefault(dst, _Outage(reason))
        if len(self._outages) > limits.MAX_OUTAGES:
            del self._outages[next(iter(self._outages))]
        if not outage.is_searching:
            return outage.reason, False
        outage.reason = reason
        outage.is_searching, outage.next_search = False, self._context.now + outage.pause
        outage.pause = min(2 * outage.pause, limits.LONGEST_SEARCH_PAUSE)
        return reason, True

    def end(self, dst: str) -> None:
        """It has answered, or has a new address."""
        self._outages.pop(dst, None)

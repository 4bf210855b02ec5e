"""How fast a channel sends and how long it waits, after TCP (RFC 5681 and RFC 6298).

Links are TCP, so a window that is too large loses nothing: it fills queues, and every other flow
waits in them. So the window also shrinks when the round trip grows, as in LEDBAT (RFC 6817).
"""

from math import inf

from cacd_node import limits
from cacd_node.core.context import Context


def backed_off(first: float, timeouts: int) -> float:
    """How long to wait after this many timeouts in a row."""
    is_eager = timeouts < limits.EAGER_TIMEOUTS
    ceiling = max(limits.EAGER_BACKOFF, 2 * first) if is_eager else inf
    return min(first * (1 << min(timeouts, 8)), ceiling, limits.LONGEST_BACKOFF)


class CongestionWindow:
    def __init__(self, context: Context) -> None:
        self._context = context
        self.window = limits.FIRST_WINDOW  # bytes that may be in the network
        self.rtt = 0.0  # smoothed; zero until measured
        self.timeouts = 0  # in a row
        self._variation = 0.0
        self._unloaded = inf  # the round trip with empty queues
        self._is_queueing = False
        self._slow_start_end = limits.MAX_WINDOW

    @property
    def retransmit_after(self) -> float:
        measured = max(limits.MIN_RETRANSMIT, self.rtt + max(4 * self._variation, self.rtt / 2))
        return backed_off(measured if self.rtt else self._context.timeout(measured), self.timeouts)

    @property
    def reordering(self) -> float:
        """How much later a packet may arrive than one sent after it, and not be lost."""
        return max(limits.MIN_REORDERING, self.rtt / 4)

    def measured(self, rtt: float) -> None:
        rtt = min(rtt, limits.LONGEST_BACKOFF)  # More is a stall, not the route's delay.
        self._context.round_trip += (rtt - self._context.round_trip) / 4
        self._watch_queues(rtt)
        if self.rtt:
            self._variation += (abs(rtt - self.rtt) - self._variation) / 4
            self.rtt += (rtt - self.rtt) / 8
        else:
            self.rtt, self._variation = rtt, rtt / 2

    def _watch_queues(self, rtt: float) -> None:
        self._unloaded = min(self._unloaded, rtt)
        self._is_queueing = rtt > self._unloaded + max(limits.QUEUEING_DELAY, self._unloaded / 2)
        if self._is_queueing and self.window <= limits.FIRST_WINDOW:
            self._unloaded, self._is_queueing = rtt, False  # The route itself is slower.

    def acknowledged(self, size: int) -> None:
        self.timeouts = 0
        if self._is_queueing:
            self.window = self._slow_start_end = max(limits.FIRST_WINDOW, self.window - size // 4)
            return
        slow_start = self.window < self._slow_start_end
        growth = size if slow_start else size * limits.CHUNK_BYTES // self.window
        self.window = min(limits.MAX_WINDOW, self.window + growth)

    def lost(self) -> None:
        self.window = self._slow_start_end = max(limits.CHUNK_BYTES, self.window // 2)

    def timed_out(self) -> None:
        if not self.timeouts:
            self._slow_start_end = max(limits.FIRST_WINDOW, self.window // 2)
        self.window = limits.CHUNK_BYTES
        self.timeouts += 1

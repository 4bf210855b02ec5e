"""What every part of the core shares: the time, randomness, alarms, events and effects."""

import heapq
import logging
from collections import Counter, deque
from collections.abc import Callable
from itertools import count
from math import inf
from random import Random

from cacd_node import limits
from cacd_node.core.effects import Effect
from cacd_node.core.events import Event
from cacd_node.core.histogram import Histogram
from cacd_node.wire.names import Address

log = logging.getLogger("cacd.node")


class Context:
    def __init__(self, name: str, now: float, rng: Random, features: int = 0) -> None:
        self.name = name  # empty until the peer is first admitted
        self.now = now
        self.rng = rng
        self.features = features
        self.addresses: tuple[Address, ...] = ()  # those of its interfaces, at which it listens
        self.incarnation = rng.getrandbits(63)
        self.effects: list[Effect] = []  # for the shell
        self.events: deque[Event] = deque()  # for the other parts
        self.callbacks: list[Callable[[], None]] = []  # to run before the poll ends
        self.wake_at = inf  # when the first alarm is due
        self.counters: Counter[str] = Counter()
        self.hops = Histogram(limits.HOP_BUCKETS)  # of messages that other peers acknowledged
        self.round_trips = Histogram(limits.ROUND_TRIP_BUCKETS)
        self.ids = count(1)
        self.round_trip = 0.0  # smoothed over all channels: the best guess for a new destination
        self.allowance = 0.0  # how much longer others may take, because this host is loaded
        self._born = now
        self._alarms: list[tuple[float, int, Alarm]] = []

    @property
    def stamp(self) -> int:
        """Microseconds since the start, for another peer to echo."""
        return int((self.now - self._born) * 1e6)

    def stamp_at(self, when: float) -> int:
        """The stamp of a moment to come, or -1 if that is too far off to matter."""
        return int((when - self._born) * 1e6) if when - self._born < 1e12 else -1

    def age_of(self, stamp: int) -> float:
        """Another peer has echoed `stamp`, so it may be any number."""
        return max(0, self.stamp - max(0, stamp)) / 1e6

    def timeout(self, least: float) -> float:
        """How long to wait for an answer from a peer whose own round trip is unknown."""
        return max(least, min(3 * self.round_trip + 2 * self.allowance, limits.LONGEST_BACKOFF))

    def soon(self, callback: Callable[[], None]) -> None:
        """Run after the event in hand: work gathers, and no part is entered twice."""
        self.callbacks.append(callback)

    def enqueue(self, alarm: "Alarm", when: float) -> None:
        heapq.heappush(self._alarms, (when, next(self.ids), alarm))
        self.wake_at = self._alarms[0][0]

    def next_event(self) -> Event | None:
        """Runs the callbacks and alarms that are due, until there is an event or none is left."""
        while not self.events:
            if self.callbacks:
                callbacks, self.callbacks = self.callbacks, []
                for callback in callbacks:
                    callback()
            elif self.wake_at <= self.now:
                when, _, alarm = heapq.heappop(self._alarms)
                self.wake_at = self._alarms[0][0] if self._alarms else inf
                alarm.reached(when)
            else:
                return None
        return self.events.popleft()


class Alarm:
    """A timer that costs almost nothing to postpone, as every acknowledgement does."""

    __slots__ = ("_callback", "_context", "_queued_for", "when")

    def __init__(self, context: Context, callback: Callable[[], None]) -> None:
        self.when = inf
        self._context = context
        self._callback = callback
        self._queued_for = inf

    def at(self, when: float) -> None:
        self.when = when
        if when < self._queued_for:
            self._queued_for = when
            self._context.enqueue(self, when)

    def after(self, delay: float) -> None:
        self.at(self._context.now + delay)

    def clear(self) -> None:
        self.when = inf

    def reached(self, queued_for: float) -> None:
        if queued_for == self._queued_for:
            self._queued_for = inf
            if self.when <= self._context.now:
                self.when = inf
                self._callback()
            else:
                self.at(self.when)

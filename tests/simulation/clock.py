"""Virtual time, and processes that can be paused or killed in it."""

import heapq
from itertools import count
from math import inf

_EPSILON = 1e-6  # so that rounding never wakes a core just before its alarm


class Clock:
    def __init__(self):
        self.now = 0.0
        self._events = []
        self._order = count()

    def at(self, when, callback, *arguments):
        heapq.heappush(self._events, (max(when, self.now), next(self._order), callback, arguments))

    def after(self, delay, callback, *arguments):
        self.at(self.now + delay, callback, *arguments)

    def run(self, seconds):
        end = self.now + seconds
        while self._events and self._events[0][0] <= end:
            self.now, _, callback, arguments = heapq.heappop(self._events)
            callback(*arguments)
        self.now = end


class Process:
    """One run of a daemon. Its own clock has an origin and a rate of its own."""

    def __init__(self, world, host):
        self.world = world
        self.host = host
        self.alive = True
        self.ends = {}  # of its connections, by the core's number
        self._origin = world.rng.uniform(0, 1e5)
        self._rate = world.rng.uniform(0.998, 1.002)
        self._backlog = None  # while paused
        self._timer_at = inf

    @property
    def now(self):
        return self._origin + self._rate * self.world.clock.now

    @property
    def running(self):
        return self.alive and self._backlog is None

    def do(self, work, *arguments):
        if self.running:
            self.world.acting = self
            work(*arguments)
            if self.alive:
                self.poll()
        elif self.alive:
            self._backlog.append((work, arguments))

    def later(self, delay, work, *arguments):
        self.world.clock.after(delay, self.do, work, *arguments)

    def wake_at(self, own_time):
        when = (own_time - self._origin) / self._rate + _EPSILON
        if when < self._timer_at:
            self._timer_at = when
            self.world.clock.at(when, self._woken, when)

    def _woken(self, when):
        if when == self._timer_at:
            self._timer_at = inf
            self.do(lambda: None)

    def pause(self):
        if self.running:
            self._backlog = []

    def resume(self):
        """Overdue timers run before all but the first thing that has waited in the sockets."""
        backlog, self._backlog = self._backlog, None
        for work, arguments in backlog or ():
            self.do(work, *arguments)

    def kill(self, *, silently=False):
        """Silently: its host lost power, so no reset is sent."""
        self.alive = False
        self.world.network.release(self, silently=silently)

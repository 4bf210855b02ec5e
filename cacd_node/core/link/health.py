"""Finds the links that are alive but bad: those that stall again and again, or have become slow.

A link in use is pinged now and then, and at every tick once it is in doubt. A tick counts as
stalled while the pong is late, with two exceptions. A link that carries much is only loaded. And
if several are late, or one that is picked for comparison, the fault may be this host's uplink. In
both cases, leaving the link would only move the load, and the lateness with it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import inf
from typing import Protocol

from cacd_node import limits
from cacd_node.core.context import Context, log
from cacd_node.wire.control import Ping


@dataclass(slots=True, eq=False)
class Health:
    load: int = 0  # bytes of flows, either way; it halves at each tick
    least: float = inf  # of its round trips
    stalled: float = 0.0  # the share of the recent ticks
    stamp: int | None = None  # of the ping that waits for its pong
    was_prompt: bool = True  # its last pong
    is_used: bool = False  # since the last ping
    ticks: int = 0  # likewise

    def timed(self, stamp: int, round_trip: float) -> bool:
        """Returns whether that pong was the one awaited."""
        self.least = min(self.least, round_trip)
        is_awaited = stamp == self.stamp
        if self.stamp is not None and stamp >= self.stamp:  # A full queue may have dropped one.
            self.stamp, self.was_prompt = None, round_trip < self.least + limits.STALL / 2
        return is_awaited


class Watched(Protocol):
    health: Health
    silent_ticks: int


class SlowLinks(set[str]):
    def __init__(self, context: Context, send: Callable[[str, bytes], object]) -> None:
        self._context = context
        self._send = send
        self._in_doubt = 0  # at the last tick
        self._control: Health | None = None  # It was pinged at the last tick, for comparison.

    def tick(self, links: Mapping[str, Watched], allowance: float, *, is_loaded: bool) -> None:
        """`links` are live and answer pings. `allowance` is for this host's own lag."""
        control, self._control = self._control, None
        can_blame = not control or (control.was_prompt and not self._is_late(control, allowance))
        can_blame &= self._in_doubt - len(self) <= limits.MOST_IN_DOUBT
        self._in_doubt, watch = 0, limits.WATCH_TICKS + is_loaded * limits.RESTING_TICKS
        for name, link in links.items():
            health = link.health
            if health.load or health.is_used or health.stamp is not None or health.stalled:
                is_busy = health.load >= limits.BUSY_BYTES and link.silent_ticks <= 1
                is_late = self._is_late(health, allowance)
                self._judge(name, health, is_late and can_blame and not is_busy)
                self._in_doubt += is_late or health.stalled > 0
            if health.load and link.silent_ticks > 2:
                # It has paused under load, and its pongs will show whether that happens again.
                health.stalled = max(health.stalled, limits.STALL_WEIGHT)
            if _is_due(health, link.silent_ticks, watch):
                self._ping(name, health)
        if self._in_doubt and len(links) > 1:
            name = min(links, key=lambda it: (links[it].health.stalled, self._context.rng.random()))
            self._control = links[name].health
            self._ping(name, self._control)

    def _is_late(self, health: Health, allowance: float) -> bool:
        waited = 0 if health.stamp is None else self._context.age_of(health.stamp)
        return waited > health.least + limits.STALL + allowance

    def _judge(self, name: str, health: Health, is_stalled: bool) -> None:
        health.stalled += (is_stalled - health.stalled) * limits.STALL_WEIGHT
        if health.stalled > limits.SLOW_SHARE and name not in self:
            self.add(name)
            self._context.counters["links_slowed"] += 1
            log.info("the link to %s is slow", name)
        elif health.stalled < limits.WELL_SHARE:
            health.stalled = 0
            if name in self:
                self.remove(name)
                log.info("the link to %s is well again", name)
        health.is_used |= health.load > 0
        health.load = health.load // 2 if health.load >= limits.BUSY_BYTES else 0
        health.ticks += 1

    def _ping(self, name: str, health: Health) -> None:
        if health.stamp is None:
            health.stamp, health.is_used, health.ticks = self._context.stamp, False, 0
            self._send(name, Ping(stamp=health.stamp).encode())


def _is_due(health: Health, silent_ticks: int, watch_ticks: int) -> bool:
    """A loaded link is not asked without cause, nor an idle one until it misses a heartbeat."""
    if health.stalled or silent_ticks > limits.HEARTBEAT_TICKS + 1:
        return True
    return not health.load and health.is_used and health.ticks >= watch_ticks

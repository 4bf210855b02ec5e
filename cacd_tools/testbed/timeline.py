"""The hops measured over time, and what happened to the overlay meanwhile, in bounded memory."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from math import ceil
from typing import Literal

Event = Literal["relink", "replan", "members", "shift", "kill", "cut"]

EVENT_WORDS: dict[Event, str] = {
    "relink": "direct links moved",
    "replan": "full re-plan",
    "members": "members changed",
    "shift": "demand shifted",
    "kill": "peers killed",
    "cut": "links cut",
}
MAX_WINDOWS = 300  # a second each at first; past this many, neighbours merge
RECENT_SECONDS = 5  # a thousand messages at the measuring rate: a mean good to about 0.02 hops


@dataclass
class Window:
    start: int
    end: int
    messages: int = 0
    hops: int = 0
    longest_stall: float = 0.0  # from a send to its acknowledgement
    events: Counter[Event] = field(default_factory=Counter)

    @property
    def mean_hops(self) -> float | None:
        return self.hops / self.messages if self.messages else None


class Timeline:
    """Times are seconds since the traffic began. A message counts at the time it was sent."""

    def __init__(self) -> None:
        self.windows: list[Window] = []
        self._width = 1
        self._recent: dict[int, Window] = {}  # stays exact however wide the windows grow

    def count(self, sent_at: float, hops: int, stall: float = 0.0) -> None:
        second = int(sent_at)
        recent = self._recent.setdefault(second, Window(second, second + 1))
        for window in (self._window_at(second), recent):
            window.messages += 1
            window.hops += hops
            window.longest_stall = max(window.longest_stall, stall)
        first = max(self._recent) - RECENT_SECONDS + 1
        self._recent = {start: each for start, each in self._recent.items() if start >= first}

    def mark(self, at: float, event: Event) -> None:
        self._window_at(int(at)).events[event] += 1

    @property
    def recent_hops(self) -> float | None:
        """The mean over the last few seconds that led up to the latest message."""
        return _joined(self._recent.values()).mean_hops if self._recent else None

    @property
    def longest_stall(self) -> float:
        return max((window.longest_stall for window in self.windows), default=0.0)

    def at_most(self, count: int) -> list[Window]:
        return _grouped(self.windows, max(1, ceil(len(self.windows) / count)))

    def _window_at(self, second: int) -> Window:
        while second >= MAX_WINDOWS * self._width:
            self.windows = _grouped(self.windows, 2)
            self._width *= 2
        index = second // self._width
        while len(self.windows) <= index:
            if self.windows:
                self.windows[-1].end = len(self.windows) * self._width
            start = len(self.windows) * self._width
            self.windows.append(Window(start, start))
        window = self.windows[index]
        window.end = max(window.end, second + 1)  # the last one ends with the traffic
        return window


def _grouped(windows: list[Window], size: int) -> list[Window]:
    return [_joined(windows[first : first + size]) for first in range(0, len(windows), size)]


def _joined(windows: Iterable[Window]) -> Window:
    parts = list(windows)
    return Window(
        parts[0].start,
        parts[-1].end,
        sum(part.messages for part in parts),
        sum(part.hops for part in parts),
        max(part.longest_stall for part in parts),
        sum((part.events for part in parts), Counter()),
    )

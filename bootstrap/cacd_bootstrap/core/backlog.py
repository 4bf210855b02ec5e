"""Work that grows with the overlay is done a slice at a time, so that no event waits long.

A job is a generator, and yields what each step has cost. The unit is about 15 microseconds.
It is a count and not a time, so that a seed fixes a simulation.
"""

from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from heapq import heapify, heappop
from math import inf
from typing import Generic, TypeVar

from cacd_bootstrap import limits

Job = Iterator[int]

_TURN = 50  # Turns are measured in work, or a job of small steps would hardly advance.

_Item = TypeVar("_Item", bound=Hashable)


def finish(job: Iterator[object]) -> None:
    deque(job, maxlen=0)


def sorted_gradually(names: Iterable[str]) -> Iterator[str]:
    """One sort of them all would hold the loop."""
    heapify(heap := list(names))
    while heap:
        yield heappop(heap)


def cost_of_sending(data: bytes) -> int:
    return 2 + len(data) // 4096


class Backlog:
    """Jobs take turns. In a small overlay each is over within the call that adds it."""

    def __init__(self) -> None:
        self.now = -inf  # as of the last tick
        self._jobs: deque[Job] = deque()
        self._allowance = limits.SLICE_WORK
        self._next_slice = -inf
        self._is_paused = False

    @property
    def due(self) -> float:
        return self._next_slice if self._jobs else inf

    def add(self, job: Job) -> None:
        self._jobs.append(job)
        self._run()

    def postpone(self, until: float) -> None:
        self._allowance, self._next_slice = 0, until

    def cancel(self, job: Job) -> None:
        if job in self._jobs:
            self._jobs.remove(job)

    def tick(self, now: float, lag: float = 0) -> None:
        """Frames that wait come first, since a peer that gets no beat only pulses more."""
        self.now = now
        if now >= self._next_slice:
            interval = min(limits.SLICE_INTERVAL + lag, limits.LONGEST_SLICE_INTERVAL)
            self._allowance, self._next_slice = limits.SLICE_WORK, now + interval
        self._run()

    @contextmanager
    def paused(self) -> Iterator[None]:
        """No job runs meanwhile, so none sees a change that is half made."""
        self._is_paused = True
        yield
        self._is_paused = False
        self._run()

    def _run(self) -> None:
        while self._jobs and self._allowance > 0 and not self._is_paused:
            job, self._is_paused = self._jobs.popleft(), True
            turn_ends = max(0, self._allowance - _TURN)
            for cost in job:
                self._allowance -= cost
                if self._allowance <= turn_ends:
                    self._jobs.append(job)
                    break
            self._is_paused = False


class Worklist(Generic[_Item]):
    """Each item waits once. The latest go first, so that a join passes a broadcast."""

    def __init__(self, backlog: Backlog, work: Callable[[_Item], int]) -> None:
        self._backlog = backlog
        self._work = work
        self._items: dict[_Item, None] = {}
        self._is_listed = False

    def __len__(self) -> int:
        return len(self._items)

    def __contains__(self, item: _Item) -> bool:
        return item in self._items

    def add(self, items: Iterable[_Item]) -> None:
        added = list(items)
        if len(added) <= limits.SLICE_WORK:
            for item in added:
                self._items.pop(item, None)
        self._items |= dict.fromkeys(reversed(added))
        if self._items and not self._is_listed:
            self._is_listed = True
            self._backlog.add(self._job())

    def flush(self, item: _Item) -> None:
        """Does its work now, if it is waiting."""
        if item in self._items:
            del self._items[item]
            self._work(item)

    def take(self) -> list[_Item]:
        items, self._items = list(reversed(self._items)), {}
        return items

    def _job(self) -> Job:
        while self._items:
            yield self._work(self._items.popitem()[0])
        self._is_listed = False

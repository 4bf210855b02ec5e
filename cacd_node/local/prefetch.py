"""A client's side of receiving. A quick reader borrows many messages with one call.

The daemon keeps each message until it hears that the program has it, so whatever is still on loan
when a program ends goes to the next reader, and nothing else does.
"""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

from cacd_node import limits
from cacd_node.api.backend import Arrival
from cacd_node.clock import uptime


@dataclass(slots=True)
class _Topic:
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)  # one call at a time keeps the order
    readers: int = 0
    call: int = 0
    unread: deque[Arrival] = field(default_factory=deque)
    borrowed: int = 0  # by the latest call
    borrowed_at: float = 0.0
    recall: asyncio.TimerHandle | None = None

    def appetite(self) -> int:
        """As many as the program has lately read in PREFETCH_SPAN, so a slow one hoards nothing."""
        pace = self.borrowed * limits.PREFETCH_SPAN / max(uptime() - self.borrowed_at, 1e-6)
        return max(1, min(int(pace), 2 * self.borrowed, limits.MAX_LEASE_MESSAGES))


class Prefetch:
    def __init__(
        self,
        borrow: Callable[[str, int], Awaitable[tuple[int, list[Arrival]]]],
        confirm: Callable[[int], bool],
        give_back: Callable[[int], None],
    ) -> None:
        self._borrow = borrow
        self._confirm = confirm
        self._give_back = give_back
        self._topics: dict[str, _Topic] = {}

    def take_now(self, topic: str) -> Arrival | None:
        state = self._topics.get(topic)
        if state and state.unread and self._confirm(state.call):
            return state.unread.popleft()
        return None

    async def take(self, topic: str) -> Arrival:
        state = self._topics.get(topic) or self._add(topic)
        state.readers += 1
        try:
            async with state.turn:
                while not (arrival := self.take_now(topic)):
                    if state.unread:
                        await asyncio.sleep(limits.CONFIRM_RETRY)
                    else:
                        self._lent(state, *await self._borrow(topic, state.appetite()))
                return arrival
        finally:
            state.readers -= 1
            if state.unread and not state.recall:
                loop = asyncio.get_running_loop()
                state.recall = loop.call_later(limits.LONGEST_LEASE, self._recall, state)

    def give_all_back(self) -> None:
        for state in self._topics.values():
            self._recall(state)

    def _add(self, topic: str) -> _Topic:
        if len(self._topics) >= limits.MAX_INBOX_TOPICS:
            self._topics = {key: it for key, it in self._topics.items() if it.readers or it.unread}
        return self._topics.setdefault(topic, _Topic())

    def _lent(self, state: _Topic, call: int, arrivals: list[Arrival]) -> None:
        self._recall(state)
        state.call, state.unread = call, deque(arrivals)
        state.borrowed, state.borrowed_at = len(arrivals), uptime()

    def _recall(self, state: _Topic) -> None:
        if state.recall:
            state.recall.cancel()
            state.recall = None
        if state.unread:
            state.unread.clear()
            state.borrowed = 0
            self._give_back(state.call)

"""Frames wait here for the core. Connections take turns, a few frames each.

The event loop reads for as long as any socket is ready. If each frame were handled as it is read,
enough peers could keep the loop from ever sending the answers that they wait for.
"""

import asyncio
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from time import monotonic
from typing import NoReturn

from cacd_bootstrap import limits
from cacd_bootstrap.runtime.pacing import paced
from cacd_node.wire.stream import FrameStream

Event = bytes | str  # a frame, or why the connection has ended


class Arrivals:
    def __init__(self, handle: Callable[[int, Event], bool]) -> None:
        """`handle` returns whether anything more of that connection is wanted."""
        self._handle = handle
        self._waiting: dict[int, deque[Event]] = {}  # by connection
        self._turns: deque[tuple[float, Callable[[], None]]] = deque()
        self._has_turns = asyncio.Event()

    @property
    def lag(self) -> float:
        """For how long the next in turn has waited."""
        return monotonic() - self._turns[0][0] if self._turns else 0

    def put(self, connection: int, stream: FrameStream, events: list[bytes] | list[str]) -> None:
        """A connection that has more than a turn's worth waiting is not read."""
        if (waiting := self._waiting.get(connection)) is None:
            waiting = self._waiting[connection] = deque()
            self._line_up(partial(self._take_turn, connection, stream))
        waiting += events
        if len(waiting) > limits.FRAMES_IN_A_TURN or sum(map(len, waiting)) > limits.READ_BYTES:
            stream.set_reading(False)

    async def caught_up(self) -> None:
        """Returns once every connection that waits now has had its turn."""
        reached = asyncio.Event()
        self._line_up(reached.set)
        await reached.wait()

    async def run(self) -> NoReturn:
        while True:
            await self._has_turns.wait()
            async for _ in paced(self.turns(), limits.FRAMES_TURN):
                pass
            self._has_turns.clear()

    def turns(self) -> Iterator[None]:
        while self._turns:
            yield self._turns.popleft()[1]()

    def _line_up(self, turn: Callable[[], None]) -> None:
        self._turns.append((monotonic(), turn))
        self._has_turns.set()

    def _take_turn(self, connection: int, stream: FrameStream) -> None:
        events = self._waiting[connection]
        for _ in range(limits.FRAMES_IN_A_TURN):
            if events and not self._handle(connection, events.popleft()):
                events.clear()
        if events:
            self._line_up(partial(self._take_turn, connection, stream))
        else:
            del self._waiting[connection]
            stream.set_reading(True)

"""The tasks that wait for a message. Those of one topic take turns."""

import asyncio
from collections.abc import Callable
from typing import Any, cast

from cacd_node.core.transport.inbox import Inbox
from cacd_node.errors import CacdError, copy_of
from cacd_node.wire.envelopes import Arrival


class Readers:
    def __init__(self, inbox: Inbox, call: Callable[..., Any]) -> None:
        """`call(method, *arguments)` is the shell's way into the core."""
        self._inbox = inbox
        self._call = call
        self._waiting: dict[str, dict[asyncio.Future[None], None]] = {}
        self._why_closed: CacdError | None = None

    async def take(self, topic: str) -> Arrival:
        """A message leaves the inbox only as this returns, so cancelling loses none."""
        try:
            while not self._inbox.holds(topic):
                if self._why_closed:
                    raise copy_of(self._why_closed)
                await self._turn(topic)
            return cast(Arrival, self._call(self._inbox.take, topic))
        finally:
            if topic in self._waiting and self._inbox.holds(topic):
                self.wake(topic)

    def wake(self, topic: str) -> None:
        for waiter in self._waiting.get(topic, ()):
            if not waiter.done():
                waiter.set_result(None)
                return

    def close(self, error: CacdError) -> None:
        self._why_closed = error
        for waiters in self._waiting.values():
            for waiter in waiters:
                if not waiter.done():
                    waiter.set_result(None)

    async def _turn(self, topic: str) -> None:
        waiter = asyncio.get_running_loop().create_future()
        waiters = self._waiting.setdefault(topic, {})
        waiters[waiter] = None
        try:
            self._call(self._inbox.start_waiting, topic)
            await waiter
        finally:
            del waiters[waiter]
            if not waiters:
                del self._waiting[topic]
                self._inbox.stop_waiting(topic)

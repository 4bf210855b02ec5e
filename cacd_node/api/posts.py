"""Keeps count of posted messages, so that `flush` can wait for them and report their failures."""

import asyncio
import logging

from cacd_node.api.outbox import Outcome
from cacd_node.errors import CacdError

log = logging.getLogger("cacd.node")


class _Batch:
    """The posts between two flushes. Only the first error is kept, so memory stays flat."""

    def __init__(self) -> None:
        self.posted = self.open = self.failed = 0
        self.first_error: CacdError | None = None
        self.done = asyncio.Event()

    def settled(self, outcome: Outcome) -> None:
        if isinstance(outcome, CacdError):
            self.failed += 1
            if self.first_error is None:
                self.first_error = outcome
                log.warning("a posted message failed, which flush() will raise: %s", outcome)
        self.open -= 1
        if not self.open:
            self.done.set()


class Posts:
    def __init__(self) -> None:
        self._current = _Batch()
        self._flushing: list[_Batch] = []  # they outlive a flush that is cancelled

    def add(self) -> _Batch:
        self._current.posted += 1
        self._current.open += 1
        return self._current

    async def flush(self) -> None:
        self._flushing = [batch for batch in self._flushing if batch.open or batch.failed]
        if self._current.posted:
            self._flushing.append(self._current)
            self._current = _Batch()
        batches = list(self._flushing)
        for batch in batches:
            while batch.open:
                batch.done.clear()
                await batch.done.wait()
        self._flushing = [batch for batch in self._flushing if batch not in batches]
        if first := next((batch.first_error for batch in batches if batch.first_error), None):
            failed = sum(batch.failed for batch in batches)
            posted = sum(batch.posted for batch in batches)
            raise type(first)(f"{failed} of {posted} posts failed; the first: {first}")

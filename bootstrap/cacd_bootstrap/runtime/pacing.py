"""Keeps the event loop turning while the process does something that grows with the overlay."""

import asyncio
import gc
import json
import sys
from collections.abc import AsyncIterator, Iterable, Iterator, Mapping
from time import monotonic
from typing import TypeVar

from cacd_bootstrap import limits

_Item = TypeVar("_Item")
_THRESHOLDS = gc.get_threshold()


async def paced(items: Iterable[_Item]) -> AsyncIterator[_Item]:
    began = monotonic()
    for item in items:
        yield item
        if monotonic() > began + limits.TURN:
            await asyncio.sleep(0)
            began = monotonic()


async def collected(items: Iterable[_Item]) -> list[_Item]:
    return [item async for item in paced(items)]


async def as_json(answer: Mapping[str, object]) -> bytes:
    """A value that is an iterator becomes an array, which is made bit by bit."""
    pieces = []
    for key, value in answer.items():
        if isinstance(value, Iterator):
            rows = await collected(json.dumps(row).encode() for row in value)
            pieces.append(b"%s: [%s]" % (json.dumps(key).encode(), b", ".join(rows)))
        else:
            pieces.append(f"{json.dumps(key)}: {json.dumps(value)}".encode())
    return b"{%s}" % b", ".join(pieces)


class Collector:
    """Python would look at every object for garbage several times in each re-plan.

    That takes longer than anything else here, and finds little: the core's objects form no cycles.
    """

    def __init__(self) -> None:
        sys.setswitchinterval(limits.THREAD_SWITCH_INTERVAL)
        self._due = monotonic() + limits.FIRST_COLLECTION
        self._young_due = 0.0

    def turn(self, members: int, *, is_busy: bool) -> None:
        young, middle, old = _THRESHOLDS
        is_large, began = members >= limits.LARGE_OVERLAY, monotonic()
        gc.set_threshold(young, middle, 2**31 - 1 if is_large else old)
        if is_large and (is_busy or began > self._young_due):
            # Work that frees as much as it makes would let new objects pile up uncounted.
            gc.collect(1)
            self._young_due = began + limits.YOUNG_COLLECTION
        if is_large and began > self._due + is_busy * limits.FIRST_COLLECTION:
            gc.collect()
            self._due = began + limits.COLLECTION_PAUSE_FACTOR * (monotonic() - began)

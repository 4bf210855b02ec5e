"""Keeps the event loop turning while the process does something that grows with the overlay."""

import asyncio
import gc
import json
import sys
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from time import monotonic
from typing import NoReturn, TypeVar

from cacd_bootstrap import limits

_Item = TypeVar("_Item")


async def collected(items: Iterable[_Item]) -> list[_Item]:
    found, rest = [], iter(items)
    while some := list(islice(rest, limits.ROWS_PER_TURN)):
        found += some
        await asyncio.sleep(0)
    return found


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


async def keep_pauses_short() -> NoReturn:
    """Python would look at every object for garbage several times in each re-plan.

    That takes longer than anything else here, and finds little: the core's objects form no cycles.
    """
    sys.setswitchinterval(limits.THREAD_SWITCH_INTERVAL)
    gc.set_threshold(*gc.get_threshold()[:2], 2**31 - 1)
    pause = limits.FIRST_COLLECTION
    while True:
        await asyncio.sleep(pause)
        began = monotonic()
        gc.collect()
        pause = limits.COLLECTION_PAUSE_FACTOR * (monotonic() - began)

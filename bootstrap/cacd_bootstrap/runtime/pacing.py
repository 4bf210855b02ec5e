"""Keeps the event loop turning while the process does something that grows with the overlay."""

import asyncio
import json
from collections.abc import AsyncIterator, Iterable, Iterator, Mapping
from time import monotonic
from typing import TypeVar

from cacd_bootstrap import limits

_Item = TypeVar("_Item")


async def paced(items: Iterable[_Item], turn: float = limits.LISTING_TURN) -> AsyncIterator[_Item]:
    began = monotonic()
    for item in items:
        yield item
        if monotonic() > began + turn:
            await asyncio.sleep(0)
            began = monotonic()


async def collected(items: Iterable[_Item]) -> list[_Item]:
    return [item async for item in paced(items)]


async def as_json(answer: Mapping[str, object]) -> bytes:
    """A value that is an iterator becomes an array, which is made bit by bit."""
    body = bytearray(b"{")
    for number, (key, value) in enumerate(answer.items()):
        body += f"{', ' * bool(number)}{json.dumps(key)}: ".encode()
        if isinstance(value, Iterator):
            body += b"["
            async for index, row in paced(enumerate(value)):
                body += f"{', ' * bool(index)}{json.dumps(row)}".encode()
            body += b"]"
        else:
            body += json.dumps(value).encode()
    body += b"}"
    return bytes(body)

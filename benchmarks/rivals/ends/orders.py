"""What every sender and receiver is told to do. It needs no library, and no one event loop."""

import json
import sys
from collections.abc import Awaitable, Callable
from statistics import median
from time import monotonic
from typing import Any, Protocol


class End(Protocol):
    async def flood(self, count: int, payload: bytes) -> None: ...

    async def drain(self, count: int) -> int:
        """Returns the bytes of those messages."""

    async def ask(self, payload: bytes) -> bytes: ...

    async def answer(self, count: int) -> None:
        """Echo this many requests. An end that always does so returns at once."""


def tell(value: object) -> None:
    print(json.dumps(value), flush=True)


async def obey(end: End, in_a_thread: Callable[[Callable[[], str]], Awaitable[str]]) -> None:
    """Times are by the monotonic clock, which processes share."""
    tell("ready")
    while line := await in_a_thread(sys.stdin.readline):
        order, count, size = json.loads(line)
        tell(await _carry_out(end, order, count, bytes(size)))


async def _carry_out(end: End, order: str, count: int, payload: bytes) -> Any:
    began = monotonic()
    if order == "flood":
        await end.flood(count, payload)
        return began
    if order == "drain":
        if await end.drain(count) != count * len(payload):
            raise SystemExit("the messages did not arrive whole")
        return monotonic()
    if order == "answer":
        return await end.answer(count)
    trips = []
    for _ in range(count):
        began = monotonic()
        if await end.ask(payload) != payload:
            raise SystemExit("a wrong reply")
        trips.append(monotonic() - began)
    return median(trips)

"""Messages that a program has been sent, but has not confirmed. They can still go back."""

from collections import deque
from collections.abc import Callable
from math import inf
from typing import Any, NamedTuple

from cacd_node import limits
from cacd_node.api.backend import RunningPeer
from cacd_node.clock import uptime
from cacd_node.local import protocol
from cacd_node.wire.envelopes import Arrival, unwrap_request


class _Lease(NamedTuple):
    topic: str
    unconfirmed: deque[Arrival]
    size: int


class Leases:
    def __init__(self, peer: RunningPeer, write: Callable[[tuple[Any, ...]], None]) -> None:
        self.size = 0
        self._peer = peer
        self._write = write
        self._leases: dict[int, _Lease] = {}

    def __contains__(self, call: int) -> bool:
        return call in self._leases

    async def lease_one(self, call: int, topic: str, with_timeouts: bool) -> None:
        src, message, deadline = arrival = await self._peer.take(topic)
        self._record(call, topic, [arrival], len(message))
        answer: tuple[Any, ...] = (src, message)
        if deadline is not None:
            request, payload = unwrap_request(message)
            answer = (src, payload, request, _time_left(deadline))[: 3 + with_timeouts]
        self._write((protocol.OK, call, answer))

    async def lease_many(self, call: int, topic: str, most: int, with_timeouts: bool) -> None:
        arrivals = [await self._peer.take(topic)]
        if most > 1:
            more, room = min(most, limits.MAX_LEASE_MESSAGES) - 1, limits.MAX_LEASE_BYTES
            arrivals += self._peer.take_some(topic, more, room - len(arrivals[0][1]))
        sources, messages, deadlines = zip(*arrivals, strict=True)
        self._record(call, topic, arrivals, sum(map(len, messages)))
        answer: tuple[Any, ...] = (sources, messages)
        if with_timeouts and any(deadlines):
            answer += (list(map(_time_left, deadlines)),)
        self._write((protocol.OK, call, answer))

    def taken(self, call: int) -> None:
        if lease := self._leases.get(call):
            lease.unconfirmed.popleft()
            if not lease.unconfirmed:
                self.release(call)

    def release(self, call: int) -> None:
        if lease := self._leases.pop(call, None):
            self.size -= lease.size
            if lease.unconfirmed:
                self._peer.put_back(lease.topic, lease.unconfirmed)

    def end(self) -> None:
        for call in list(reversed(self._leases)):  # Each goes to the front of the inbox.
            self.release(call)

    def _record(self, call: int, topic: str, arrivals: list[Arrival], size: int) -> None:
        size += limits.MESSAGE_OVERHEAD * len(arrivals)
        self._leases[call] = _Lease(topic, deque(arrivals), size)
        self.size += size


def _time_left(deadline: float | None) -> float | None:
    return None if deadline is None or deadline == inf else max(0.0, deadline - uptime())

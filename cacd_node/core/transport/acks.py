"""When to acknowledge chunks that came in their turn. One acknowledgement can cover many.

Nobody waits for the acknowledgement of a request, a reply or a stream, so it is delayed, as in TCP.
Otherwise it would share the route with the reply, and double the packets of a conversation.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import repeat
from math import inf
from typing import Generic, TypeVar

from cacd_node import limits
from cacd_node.core.context import Alarm, Context
from cacd_node.wire.envelopes import INTERNAL_TOPICS, REQUEST_MARK
from cacd_node.wire.packet import Data

_Channel = TypeVar("_Channel")


@dataclass(slots=True)
class _PendingAck:
    stamp: int = 0  # of the latest chunk
    since: float = 0.0  # when that came
    size: int = 0


class DelayedAcks(Generic[_Channel]):
    def __init__(self, context: Context, send: Callable[[_Channel, int], None]) -> None:
        self._context = context
        self._send = send
        self._pending: dict[_Channel, _PendingAck] = {}
        self._alarm = Alarm(context, self.send_all)

    def schedule(self, channel: _Channel, data: Data) -> None:
        pending = self._pending.get(channel) or self._pending.setdefault(channel, _PendingAck())
        pending.stamp, pending.since = data.stamp, self._context.now
        pending.size += sum(map(len, data.parts)) + limits.ACK_OVERHEAD * len(data.parts)
        if pending.size >= limits.ACK_BYTES or not _can_wait(data):
            self._context.soon(
                lambda: self._send_pending(channel)
            )  # It then covers this whole read.
        elif self._alarm.when == inf:
            self._alarm.after(limits.ACK_DELAY)

    def forget(self, channel: _Channel) -> None:
        self._pending.pop(channel, None)

    def send_all(self) -> None:
        for channel in list(self._pending):
            self._send_pending(channel)

    def _send_pending(self, channel: _Channel) -> None:
        if pending := self._pending.pop(channel, None):
            # The delay is no part of the round trip.
            held = min(self._context.now - pending.since, limits.ACK_DELAY)
            self._send(channel, pending.stamp + int(held * 1e6))


def _can_wait(data: Data) -> bool:
    if data.topic in INTERNAL_TOPICS:
        return True
    return not data.total and all(map(bytes.startswith, data.parts, repeat(REQUEST_MARK)))

"""The requests that wait for a reply. Each keeps its place in the outbox, which bounds them."""

import asyncio
import secrets
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from math import inf

from cacd_node import limits
from cacd_node.api.outbox import Batch, Outbox, Outcome
from cacd_node.clock import uptime
from cacd_node.errors import ProtocolError, RemoteError, ReplyTimeout
from cacd_node.wire.envelopes import unwrap_reply, wrap_request
from cacd_node.wire.names import printable
from cacd_node.wire.payload import decode_payload


@dataclass(slots=True)
class _Pending:
    number: int
    timer: asyncio.TimerHandle | None = None


class Requests:
    def __init__(self, outbox: Outbox, counters: Counter[str]) -> None:
        self._outbox = outbox
        self._counters = counters
        self._loop = asyncio.get_running_loop()
        # From a random start, so that a reply to an earlier process of this name matches nothing.
        self._numbers = count(secrets.randbits(62))
        self._batches: dict[int, Batch] = {}
        self._pending: dict[Batch, _Pending] = {}

    def __len__(self) -> int:
        return len(self._pending)

    def begin(self, batch: Batch) -> bytes:
        """The message to send."""
        number = next(self._numbers)
        self._batches[number], self._pending[batch] = batch, _Pending(number)
        return wrap_request(number, batch.payloads[0])

    def arrived(self, batch: Batch) -> None:
        """Until now the channel kept the deadline. The reply may have overtaken this news."""
        if pending := self._pending.get(batch):
            self._outbox.lighten(batch)
            if batch.deadline < inf:
                pending.timer = self._loop.call_later(
                    batch.deadline - uptime(), self._expire, batch
                )

    def replied(self, src: str, message: bytes) -> None:
        answer, payload = unwrap_reply(message)
        batch = self._batches.get(answer.request)
        if batch is None or batch.dst != src:
            self._counters["dropped_late_reply"] += 1
        elif answer.failure is None:
            self._settle(batch, payload)
        else:
            self._settle(batch, _remote_error(src, answer.failure, payload))

    def forget(self, batch: Batch) -> None:
        if pending := self._pending.pop(batch, None):
            del self._batches[pending.number]
            if pending.timer:
                pending.timer.cancel()

    def close(self) -> None:
        for batch in list(self._pending):
            self.forget(batch)

    def _expire(self, batch: Batch) -> None:
        self._settle(batch, ReplyTimeout(f"{batch.dst} got the request, but no reply came in time"))

    def _settle(self, batch: Batch, outcome: Outcome) -> None:
        self.forget(batch)
        self._outbox.settle([batch], outcome)


def _remote_error(src: str, failure: str, payload: bytes) -> RemoteError:
    text = None
    if len(payload) <= limits.MAX_PACKED_REASON:  # decoding can make it 70 times as large
        with suppress(ProtocolError):
            text = decode_payload(payload)
    if not isinstance(text, str):
        text = "(its text cannot be read)"
    kind = printable(failure[: limits.MAX_NAME])
    return RemoteError(f"{src} raised {kind}: {printable(text[: limits.MAX_REASON])}", kind)

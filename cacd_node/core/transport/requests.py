"""The requests that wait for a reply. Each keeps its place in the outbox, which bounds them."""

from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from math import inf
from typing import Any

from cacd_node import limits
from cacd_node.core.context import Alarm, Context
from cacd_node.core.effects import Arrived, Settled
from cacd_node.core.transport.chunks import Outgoing
from cacd_node.core.transport.sending import Sender
from cacd_node.errors import CacdError, ProtocolError, RemoteError, ReplyTimeout
from cacd_node.results import Receipt
from cacd_node.wire.envelopes import CANCELS, ReplyHeader, wrap_request
from cacd_node.wire.framing import pack
from cacd_node.wire.names import printable
from cacd_node.wire.payload import decode_payload


@dataclass(slots=True)
class _Pending:
    dst: str
    message: Outgoing
    deadline: float = inf  # Until the request has arrived, its channel keeps the deadline.


class Requests:
    def __init__(self, context: Context, sender: Sender) -> None:
        self._context = context
        self._sender = sender
        # The start is random, so that a reply to an earlier process of this name matches nothing.
        self._numbers = count(context.rng.getrandbits(62) + 1)
        self._pending: dict[int, _Pending] = {}
        self._expiry = Alarm(context, self._expire)

    def __len__(self) -> int:
        return len(self._pending)

    def start(self, ticket: Any, dst: str, topic: str, payload: bytes, deadline: float) -> Outgoing:
        number = next(self._numbers)
        message = Outgoing(ticket, [wrap_request(number, payload)], deadline, number)
        self._pending[number] = _Pending(dst, message)
        self._sender.send(dst, topic, message)
        return message

    def cancel(self, number: int) -> None:
        pending = self._pending.pop(number, None)
        if pending and pending.message.sent_at < inf:
            self._sender.notify(pending.dst, CANCELS, pack(number))

    def transmitted(self, message: Outgoing, outcome: Receipt | CacdError) -> None:
        """The channel has delivered a request, or failed. Its reply may have come first."""
        if (pending := self._pending.get(message.request)) is None:
            return
        if isinstance(outcome, CacdError):
            self._settle(message.request, outcome)
        else:
            pending.deadline, message.payloads = message.deadline, []
            self._context.effects.append(Arrived(message.ticket))
            self._expiry.at(min(self._expiry.when, message.deadline))

    def replied(self, src: str, header: ReplyHeader, payload: bytes) -> None:
        pending = self._pending.get(header.request)
        if pending is None or pending.dst != src:
            self._context.counters["dropped_late_reply"] += 1
        elif header.failure is None:
            self._settle(header.request, payload)
        else:
            self._settle(header.request, _remote_error(src, header.failure, payload))

    def _expire(self) -> None:
        now = self._context.now
        for number, pending in list(self._pending.items()):
            if pending.deadline <= now:
                text = f"{pending.dst} got the request, but no reply came in time"
                self._settle(number, ReplyTimeout(text))
        earliest = min((pending.deadline for pending in self._pending.values()), default=inf)
        self._expiry.at(max(earliest, now + limits.EXPIRY_GRANULARITY))

    def _settle(self, number: int, outcome: bytes | CacdError) -> None:
        self._context.effects.append(Settled([self._pending.pop(number).message.ticket], outcome))


def _remote_error(src: str, failure: str, payload: bytes) -> RemoteError:
    text = None
    if len(payload) <= limits.MAX_PACKED_REASON:  # Decoding can make it 70 times as large.
        with suppress(ProtocolError):
            text = decode_payload(payload)
    if not isinstance(text, str):
        text = "(its text cannot be read)"
    kind = printable(failure[: limits.MAX_NAME])
    return RemoteError(f"{src} raised {kind}: {printable(text[: limits.MAX_REASON])}", kind)

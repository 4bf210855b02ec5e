"""Bounds what is unsettled. Beyond that, callers wait in line, one line for each channel.

Parcels reach their carrier when the event loop's turn ends. Until then further posts can join one,
and from there on they cost as much as a single message.
"""

import asyncio
from collections import OrderedDict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from cacd_node.clock import uptime
from cacd_node.errors import CacdError, DeliveryTimeout
from cacd_node.limits import (
    BUNDLE_BYTES,
    EXPIRY_GRANULARITY,
    MAX_SENDING_CHANNELS,
    MESSAGE_OVERHEAD,
    OUTBOX_BYTES,
    OUTBOX_MESSAGES,
    OUTBOX_RESERVE,
    OUTBOX_TOTAL_BYTES,
)
from cacd_node.results import Receipt
from cacd_node.wire.envelopes import STREAMS, Answer

# Bytes are the reply to a request. None: its caller has withdrawn it, or been told otherwise.
Outcome = Receipt | bytes | CacdError | None
OnSettled = Callable[["Parcel", Outcome], None]


@dataclass(slots=True, eq=False)
class Parcel:
    """One message, or several small ones that share their fate."""

    dst: str
    topic: str
    payloads: list[bytes]  # packed
    deadline: float  # by `uptime`
    on_settled: OnSettled  # called exactly once
    asks: bool = False  # a request, which its reply settles
    answers: Answer | None = None
    size: int = 0  # as the limits count it
    admission: asyncio.Future[None] | None = None
    handle: Any = None  # for the carrier

    def __post_init__(self) -> None:
        self.size = sum(map(len, self.payloads)) + MESSAGE_OVERHEAD * len(self.payloads)


@dataclass(slots=True, eq=False)
class _Lane:
    key: tuple[str, str]
    size: int = 0
    messages: int = 0
    active: dict[Parcel, None] = field(default_factory=dict)
    waiting: OrderedDict[Parcel, asyncio.TimerHandle] = field(default_factory=OrderedDict)
    tail: Parcel | None = None  # the latest, while the carrier does not have it


class Outbox:
    def __init__(
        self, transmit: Callable[[Iterable[Parcel]], None], withdraw: Callable[[Parcel], None]
    ) -> None:
        self.size = 0
        self.bundles = True  # whether the carrier takes several messages in a parcel
        self._transmit = transmit
        self._withdraw = withdraw
        self._loop = asyncio.get_running_loop()
        self._lanes: dict[tuple[str, str], _Lane] = {}
        self._blocked: dict[_Lane, None] = {}
        self._fresh: dict[Parcel, _Lane] = {}  # admitted in this turn
        self._active_lanes = 0

    def submit(self, parcel: Parcel) -> bool:
        """False means that the parcel waits for room."""
        key = (parcel.dst, parcel.topic)
        lane = self._lanes.get(key)
        if lane is None:
            lane = self._lanes[key] = _Lane(key)
        if not lane.waiting and self._has_room(lane, parcel):
            self._admit(lane, parcel)
            return True
        lane.tail = None
        patience = parcel.deadline - uptime()
        lane.waiting[parcel] = self._loop.call_later(patience, self._expire, parcel)
        self._blocked[lane] = None
        return False

    async def admission_of(self, waiting: Parcel) -> None:
        """For a caller that waits only for room."""
        waiting.admission = self._loop.create_future()
        try:
            await waiting.admission
        except asyncio.CancelledError:
            self.cancel(waiting)
            raise

    def join(self, dst: str, topic: str, payload: bytes, deadline: float, kin: OnSettled) -> bool:
        """Add to the latest parcel, if that has room and is settled through `kin`."""
        lane = self._lanes.get((dst, topic))
        if lane is None or (parcel := lane.tail) is None:
            return False
        size = len(payload) + MESSAGE_OVERHEAD
        if (
            parcel.on_settled is kin
            and parcel.deadline <= deadline <= parcel.deadline + EXPIRY_GRANULARITY
            and parcel.size + size <= BUNDLE_BYTES
            and lane.messages < OUTBOX_MESSAGES
            and lane.size < OUTBOX_BYTES
            and self.size < OUTBOX_TOTAL_BYTES
        ):
            parcel.payloads.append(payload)
            parcel.size += size
            lane.messages += 1
            lane.size += size
            self.size += size
            return True
        return False

    def hand_over(self) -> None:
        fresh, self._fresh = self._fresh, {}
        for lane in fresh.values():
            lane.tail = None
        if fresh:
            self._transmit(fresh)

    def settle(self, parcels: Iterable[Parcel], outcome: Outcome) -> None:
        for parcel in parcels:
            self._finish(parcel, outcome)
        if self._blocked:
            self._admit_waiting()

    def lighten(self, request: Parcel) -> None:
        """It has arrived. While it waits for its reply, its bytes must not keep replies out."""
        freed = request.size - MESSAGE_OVERHEAD
        request.payloads, request.size = [b""], MESSAGE_OVERHEAD
        self._lanes[request.dst, request.topic].size -= freed
        self.size -= freed
        if self._blocked:
            self._admit_waiting()

    def cancel(self, parcel: Parcel) -> None:
        lane = self._lanes.get((parcel.dst, parcel.topic))
        if lane and parcel in lane.active and parcel not in self._fresh:
            self._withdraw(parcel)
        self.settle([parcel], None)

    def fail_all(self, error: CacdError) -> None:
        lanes = self._lanes.values()
        self.settle([each for lane in lanes for each in (*lane.active, *lane.waiting)], error)

    def _has_room(self, lane: _Lane, parcel: Parcel) -> bool:
        if not lane.active and self._active_lanes >= MAX_SENDING_CHANNELS:
            return False
        if lane.messages >= OUTBOX_MESSAGES or lane.size >= OUTBOX_BYTES:
            return False
        if self.size < OUTBOX_TOTAL_BYTES or lane.size + parcel.size <= OUTBOX_RESERVE:
            return True
        return parcel.topic == STREAMS  # their windows bound them, and a wait looks like silence

    def _admit(self, lane: _Lane, parcel: Parcel) -> None:
        self._active_lanes += not lane.active
        lane.active[parcel] = None
        # One that has waited can still be cancelled, and would take others with it.
        lane.tail = parcel if self.bundles and not (lane.waiting or parcel.admission) else None
        lane.messages += len(parcel.payloads)
        lane.size += parcel.size
        self.size += parcel.size
        if not self._fresh:
            self._loop.call_soon(self.hand_over)
        self._fresh[parcel] = lane

    def _admit_waiting(self) -> None:
        """A lane that got something goes to the back, so lanes take turns."""
        for lane in list(self._blocked):
            while lane.waiting and self._has_room(lane, parcel := next(iter(lane.waiting))):
                lane.waiting.pop(parcel).cancel()
                self._blocked[lane] = self._blocked.pop(lane)
                self._admit(lane, parcel)
                if parcel.admission and not parcel.admission.done():
                    parcel.admission.set_result(None)
            if not lane.waiting:
                del self._blocked[lane]

    def _expire(self, parcel: Parcel) -> None:
        cause = "earlier messages fill the outbox; the message was not delivered"
        self.settle([parcel], DeliveryTimeout(f"timed out sending to {parcel.dst}: {cause}"))

    def _finish(self, parcel: Parcel, outcome: Outcome) -> None:
        lane = self._lanes.get((parcel.dst, parcel.topic))
        if lane is None:
            return
        if parcel in lane.active:
            del lane.active[parcel]
            if self._fresh.pop(parcel, None) and lane.tail is parcel:
                lane.tail = None
            self._active_lanes -= not lane.active
            lane.messages -= len(parcel.payloads)
            lane.size -= parcel.size
            self.size -= parcel.size
        elif parcel in lane.waiting:
            lane.waiting.pop(parcel).cancel()
            if isinstance(outcome, CacdError) and parcel.admission and not parcel.admission.done():
                parcel.admission.set_exception(outcome)
                outcome = None
        else:
            return
        if not lane.active and not lane.waiting:
            del self._lanes[lane.key]
        parcel.handle = None  # a cycle would keep the payload until a collection
        parcel.on_settled(parcel, outcome)

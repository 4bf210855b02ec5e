"""Bounds what is unacknowledged. Beyond that, callers wait in line, one line for each channel."""

import asyncio
from collections import OrderedDict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from cacd_node import limits
from cacd_node.clock import uptime
from cacd_node.errors import CacdError, DeliveryTimeout
from cacd_node.results import Receipt

Outcome = Receipt | CacdError | None  # None: its caller has withdrawn it, or been told otherwise


@dataclass(slots=True, eq=False)
class Parcel:
    dst: str
    topic: str
    payload: bytes  # packed
    deadline: float  # by `uptime`
    on_settled: Callable[[Outcome], None]  # called exactly once
    admission: asyncio.Future[None] | None = None  # for a caller that waits only for room
    handle: Any = None  # for the carrier


@dataclass(slots=True, eq=False)
class _Lane:
    key: tuple[str, str]
    size: int = 0
    active: dict[Parcel, None] = field(default_factory=dict)
    waiting: OrderedDict[Parcel, asyncio.TimerHandle] = field(default_factory=OrderedDict)


class Outbox:
    def __init__(
        self, transmit: Callable[[Parcel], None], withdraw: Callable[[Parcel], None]
    ) -> None:
        self._transmit = transmit
        self._withdraw = withdraw
        self._lanes: dict[tuple[str, str], _Lane] = {}
        self._blocked: dict[_Lane, None] = {}
        self._active_lanes = 0
        self.size = 0

    def submit(self, parcel: Parcel) -> bool:
        """False means that the parcel waits for room."""
        key = (parcel.dst, parcel.topic)
        lane = self._lanes.get(key)
        if lane is None:
            lane = self._lanes[key] = _Lane(key)
        if not lane.waiting and self._has_room(lane, parcel):
            self._admit(lane, parcel)
            return True
        loop = asyncio.get_running_loop()
        lane.waiting[parcel] = loop.call_later(parcel.deadline - uptime(), self._expire, parcel)
        self._blocked[lane] = None
        return False

    def settle(self, parcels: Iterable[Parcel], outcome: Outcome) -> None:
        for parcel in parcels:
            self._finish(parcel, outcome)
        self._admit_waiting()

    def cancel(self, parcel: Parcel) -> None:
        lane = self._lanes.get((parcel.dst, parcel.topic))
        if lane and parcel in lane.active:
            self._withdraw(parcel)
        self.settle([parcel], None)

    def fail_all(self, error: CacdError) -> None:
        lanes = self._lanes.values()
        self.settle([each for lane in lanes for each in (*lane.active, *lane.waiting)], error)

    def _has_room(self, lane: _Lane, parcel: Parcel) -> bool:
        if not lane.active and self._active_lanes >= limits.MAX_SENDING_CHANNELS:
            return False
        if len(lane.active) >= limits.OUTBOX_MESSAGES or lane.size >= limits.OUTBOX_BYTES:
            return False
        within_reserve = lane.size + cost(parcel) <= limits.OUTBOX_RESERVE
        return within_reserve or self.size < limits.OUTBOX_TOTAL_BYTES

    def _admit(self, lane: _Lane, parcel: Parcel) -> None:
        self._active_lanes += not lane.active
        lane.active[parcel] = None
        size = cost(parcel)
        lane.size += size
        self.size += size
        self._transmit(parcel)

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
            self._active_lanes -= not lane.active
            size = cost(parcel)
            lane.size -= size
            self.size -= size
        elif parcel in lane.waiting:
            lane.waiting.pop(parcel).cancel()
            if isinstance(outcome, CacdError) and parcel.admission and not parcel.admission.done():
                parcel.admission.set_exception(outcome)
                outcome = None
        else:
            return
        if not lane.active and not lane.waiting:
            del self._lanes[lane.key]
        parcel.on_settled(outcome)


def cost(parcel: Parcel) -> int:
    return len(parcel.payload) + limits.MESSAGE_OVERHEAD

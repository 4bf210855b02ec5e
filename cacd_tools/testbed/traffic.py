"""Sending messages drawn from the demand, and collecting them at the receivers."""

import asyncio
import math
import time
from typing import NamedTuple, NoReturn

from cacd_node.errors import DeliveryError
from cacd_tools.output import note
from cacd_tools.testbed.cluster import Cluster
from cacd_tools.testbed.forecast import Forecast
from cacd_tools.testbed.ledger import Ledger
from cacd_tools.testbed.progress import Update, stage
from cacd_tools.testbed.tasks import alongside
from cacd_tools.testbed.timeline import EVENT_WORDS, Event, Timeline
from cacd_tools.testbed.workload import Workload

TOPIC = "cacd.testbed"  # so that `cacd recv` shows only the user's own messages
SENDERS = 256  # messages under way at once; a machine that cannot keep the rate sends fewer
PLAN_POLL = 0.25
PROGRESS_INTERVAL = 0.25
DRAIN_TIMEOUT = 10.0  # for receivers to read what their inboxes have acknowledged
DRAIN_POLL = 0.05
LINGER = 0.5  # longer than a first retransmission, which is when a duplicate would show

_Due = asyncio.Queue[tuple[float, str, str]]  # when, from whom and to whom


class Schedule(NamedTuple):
    rate: float
    duration: float | None  # None: until Ctrl-C or SIGTERM
    shift_at: float | None


class Traffic:
    def __init__(self, cluster: Cluster, forecast: Forecast, workload: Workload) -> None:
        self.ledger = Ledger()
        self.timeline = Timeline()
        self._cluster = cluster
        self._forecast = forecast
        self._workload = workload
        self._sending = True

    async def run(self, schedule: Schedule, stop: asyncio.Event) -> None:
        """Send until the duration is over or `stop` is set, then wait for what is under way."""
        self._started = time.monotonic()
        with stage("traffic", schedule.duration) as update:
            await alongside(
                self._send_and_drain(schedule, stop),
                self._follow_plans(),
                self._keep_showing(update),
                *map(self._receive, self._cluster.nodes),
            )
            self._show(update)

    @property
    def _elapsed(self) -> float:
        return time.monotonic() - self._started

    async def _send_and_drain(self, schedule: Schedule, stop: asyncio.Event) -> None:
        due: _Due = asyncio.Queue(1)
        await alongside(self._pace(due, schedule, stop), *(self._send(due) for _ in range(SENDERS)))
        deadline = time.monotonic() + DRAIN_TIMEOUT
        while self.ledger.delivered < self.ledger.acknowledged:
            if time.monotonic() > deadline:
                break
            await asyncio.sleep(DRAIN_POLL)
        await asyncio.sleep(LINGER)

    async def _pace(self, due: _Due, schedule: Schedule, stop: asyncio.Event) -> None:
        duration, shift_at = schedule.duration or math.inf, schedule.shift_at or math.inf
        count = 0
        while (now := self._elapsed) < duration and not stop.is_set():
            if now >= shift_at:
                shift_at = math.inf
                self._workload.shift()
                self._mark(now, "shift")
            if (early := min(count / schedule.rate, shift_at) - now) > 0:
                await asyncio.sleep(min(early, PROGRESS_INTERVAL))
            else:
                await due.put((now, *self._workload.draw()))
                count += 1
        self._sending = False
        await due.join()

    async def _send(self, due: _Due) -> NoReturn:
        while True:
            sent_at, src, dst = await due.get()
            self._forecast.count(src, dst)
            payload = self.ledger.issue(src, dst)
            try:
                receipt = await self._cluster.nodes[src].send(dst, payload, topic=TOPIC)
            except DeliveryError as error:
                self.ledger.failed(src, error)
            else:
                self.ledger.confirmed(receipt.hops)
                self.timeline.count(sent_at, receipt.hops)
            due.task_done()

    async def _receive(self, name: str) -> NoReturn:
        while True:
            message = await self._cluster.nodes[name].recv(topic=TOPIC)
            self.ledger.received(name, message.src, message.payload)

    async def _follow_plans(self) -> NoReturn:
        while True:
            await asyncio.sleep(PLAN_POLL)
            event = self._forecast.follow(await self._cluster.plan())
            if event and self._sending:
                self._mark(self._elapsed, event)
            await self._forecast.catch_up()

    def _mark(self, now: float, event: Event) -> None:
        self.timeline.mark(now, event)
        note(f"traffic: {EVENT_WORDS[event]} at {now:.1f} s")

    async def _keep_showing(self, update: Update) -> NoReturn:
        while True:
            await asyncio.sleep(PROGRESS_INTERVAL)
            self._show(update)

    def _show(self, update: Update) -> None:
        ledger, recent = self.ledger, self.timeline.recent_hops
        hops = "" if recent is None else f", {recent:.2f} hops lately"
        update(self._elapsed, f"{ledger.delivered:,} of {ledger.sent:,} delivered{hops}")

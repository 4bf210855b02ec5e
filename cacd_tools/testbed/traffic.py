"""Sending messages drawn from the demand, and collecting them at the receivers."""

import asyncio
import math
import signal
import time
from contextlib import suppress
from typing import NamedTuple, NoReturn

from cacd_node.errors import DaemonUnavailable, DeliveryError
from cacd_node.limits import SEND_TIMEOUT
from cacd_tools.output import note
from cacd_tools.testbed.cluster import Cluster
from cacd_tools.testbed.faults import Faults
from cacd_tools.testbed.forecast import Forecast
from cacd_tools.testbed.ledger import Ledger
from cacd_tools.testbed.progress import Update, stage
from cacd_tools.testbed.tasks import alongside, forever
from cacd_tools.testbed.timeline import EVENT_WORDS, Event, Timeline
from cacd_tools.testbed.workload import Workload

TOPIC = "cacd.testbed"  # a separate topic keeps this traffic out of `cacd recv`
SENDERS = 256  # messages under way at once; a machine that cannot keep the rate sends fewer
KILLED_TIMEOUT = 2.0  # sends to a killed peer end soon, so that the report need not wait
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
    faults: Faults


class Traffic:
    def __init__(
        self, cluster: Cluster, forecast: Forecast, workload: Workload, schedule: Schedule
    ) -> None:
        self.ledger = Ledger()
        self.timeline = Timeline()
        self.links_cut = 0
        self._cluster = cluster
        self._forecast = forecast
        self._workload = workload
        self._schedule = schedule
        self._due: _Due = asyncio.Queue(1)
        self._due_to_killed: _Due = asyncio.Queue(SENDERS)  # these have their own senders
        self._sending = True

    async def run(self, stop: asyncio.Event) -> None:
        """Send until the duration is over or `stop` is set, then wait for what is under way."""
        self._started = time.monotonic()
        with stage("traffic", self._schedule.duration) as update:
            await alongside(
                self._send_and_drain(stop),
                self._inject_faults(stop),
                self._follow_plans(),
                self._keep_showing(update),
                *map(self._receive, self._cluster.nodes),
            )
            self._show(update)

    @property
    def _elapsed(self) -> float:
        return time.monotonic() - self._started

    async def _send_and_drain(self, stop: asyncio.Event) -> None:
        senders = (send() for send in (self._send, self._send_to_killed) for _ in range(SENDERS))
        await alongside(self._pace(stop), *senders)
        deadline = time.monotonic() + DRAIN_TIMEOUT
        while self.ledger.delivered < self.ledger.acknowledged:
            if time.monotonic() > deadline:
                break
            await asyncio.sleep(DRAIN_POLL)
        await asyncio.sleep(LINGER)

    async def _pace(self, stop: asyncio.Event) -> None:
        schedule = self._schedule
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
                await self._due.put((now, *self._workload.draw()))
                count += 1
        self._sending = False
        await self._due.join()
        await self._due_to_killed.join()

    async def _send(self) -> NoReturn:
        while True:
            sent_at, src, dst = due = await self._due.get()
            if self.ledger.survive(src, dst):
                await self._deliver(sent_at, src, dst)
            elif self.ledger.survive(src):
                with suppress(asyncio.QueueFull):
                    self._due_to_killed.put_nowait(due)
            self._due.task_done()

    async def _deliver(self, sent_at: float, src: str, dst: str) -> None:
        self._forecast.count(src, dst)
        payload, began = self.ledger.issue(src, dst), self._elapsed
        faults, timeout = self._schedule.faults, SEND_TIMEOUT
        if dst in faults.victims:
            timeout = min(timeout, max(0, faults.at - began) + KILLED_TIMEOUT)
        node = self._cluster.nodes[src]
        try:
            receipt = await node.send(dst, payload, topic=TOPIC, timeout=timeout)
        except (DeliveryError, DaemonUnavailable) as error:
            if isinstance(error, DaemonUnavailable) and self.ledger.survive(src):
                raise
            self.ledger.failed(payload, error)
        else:
            self.ledger.confirmed(payload, receipt.hops)
            self.timeline.count(sent_at, receipt.hops, self._elapsed - began)

    async def _send_to_killed(self) -> NoReturn:
        while True:
            _, src, dst = await self._due_to_killed.get()
            try:
                await self._cluster.nodes[src].send(dst, None, topic=TOPIC, timeout=KILLED_TIMEOUT)
            except DeliveryError:
                self.ledger.tried_killed(raised=True)
            else:
                self.ledger.tried_killed(raised=False)
            self._due_to_killed.task_done()

    async def _receive(self, name: str) -> NoReturn:
        try:
            while True:
                message = await self._cluster.nodes[name].recv(topic=TOPIC)
                self.ledger.received(name, message.src, message.payload)
        except DaemonUnavailable:
            if self.ledger.survive(name):
                raise
        await forever()

    async def _inject_faults(self, stop: asyncio.Event) -> NoReturn:
        faults, proxy = self._schedule.faults, self._cluster.proxy
        await asyncio.sleep(faults.at)
        now = max(faults.at, self._elapsed)  # a timer can be a moment early
        if proxy and faults.cut_fraction and not stop.is_set():
            self.links_cut = proxy.cut(faults.cut_fraction)
            self._mark(now, "cut")
        if faults.victims and not stop.is_set():
            for name in faults.victims:
                self._cluster.send_signal(name, signal.SIGKILL)
            self.ledger.write_off(faults.victims)
            self._mark(now, "kill")
        await forever()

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

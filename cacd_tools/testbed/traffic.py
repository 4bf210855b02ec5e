"""Sending messages drawn from the demand, and collecting them at the receivers."""

import asyncio
import math
import time
from collections.abc import Iterator
from typing import NoReturn

import numpy as np

from cacd_bootstrap.planning.demand import Demand
from cacd_node.errors import DeliveryError
from cacd_tools.testbed.cluster import Cluster
from cacd_tools.testbed.forecast import Forecast
from cacd_tools.testbed.ledger import Ledger
from cacd_tools.testbed.progress import Update, stage
from cacd_tools.testbed.tasks import alongside

TOPIC = "cacd.testbed"  # so that `cacd recv` shows only the user's own messages
SENDERS = 256  # messages under way at once; a machine that cannot keep the rate sends fewer
SAMPLE_BATCH = 4096
PLAN_POLL = 0.5
PROGRESS_INTERVAL = 0.25
DRAIN_TIMEOUT = 10.0  # for receivers to read what their inboxes have acknowledged
DRAIN_POLL = 0.05
LINGER = 0.5  # longer than a first retransmission, which is when a duplicate would show


class Traffic:
    def __init__(self, cluster: Cluster, forecast: Forecast, demand: Demand, seed: int) -> None:
        self.ledger = Ledger()
        self._cluster = cluster
        self._forecast = forecast
        self._pairs = _drawn_from(demand, np.random.default_rng(seed))

    async def run(self, rate: float, duration: float | None, stop: asyncio.Event) -> None:
        """Send until `duration` is over or `stop` is set, then wait for what is under way."""
        self._started = time.monotonic()
        with stage("traffic", duration) as update:
            await alongside(
                self._send_and_drain(rate, duration or math.inf, stop),
                self._follow_plans(),
                self._keep_showing(update),
                *map(self._receive, self._cluster.nodes),
            )
            self._show(update)

    @property
    def _elapsed(self) -> float:
        return time.monotonic() - self._started

    async def _send_and_drain(self, rate: float, duration: float, stop: asyncio.Event) -> None:
        due: asyncio.Queue[tuple[str, str]] = asyncio.Queue(1)

        async def pace() -> None:
            count = 0
            while self._elapsed < duration and not stop.is_set():
                if (early := count / rate - self._elapsed) > 0:
                    await asyncio.sleep(min(early, PROGRESS_INTERVAL))
                else:
                    await due.put(next(self._pairs))
                    count += 1
            await due.join()

        await alongside(pace(), *(self._send(due) for _ in range(SENDERS)))
        deadline = time.monotonic() + DRAIN_TIMEOUT
        while self.ledger.delivered < self.ledger.acknowledged:
            if time.monotonic() > deadline:
                break
            await asyncio.sleep(DRAIN_POLL)
        await asyncio.sleep(LINGER)

    async def _send(self, due: asyncio.Queue[tuple[str, str]]) -> NoReturn:
        while True:
            src, dst = await due.get()
            self._forecast.count(src, dst)
            payload = self.ledger.issue(src, dst)
            try:
                receipt = await self._cluster.nodes[src].send(dst, payload, topic=TOPIC)
            except DeliveryError as error:
                self.ledger.failed(src, error)
            else:
                self.ledger.confirmed(receipt.hops)
            due.task_done()

    async def _receive(self, name: str) -> NoReturn:
        while True:
            message = await self._cluster.nodes[name].recv(topic=TOPIC)
            self.ledger.received(name, message.src, message.payload)

    async def _follow_plans(self) -> NoReturn:
        while True:
            await asyncio.sleep(PLAN_POLL)
            self._forecast.follow(await self._cluster.plan())

    async def _keep_showing(self, update: Update) -> NoReturn:
        while True:
            await asyncio.sleep(PROGRESS_INTERVAL)
            self._show(update)

    def _show(self, update: Update) -> None:
        ledger = self.ledger
        hops = "" if ledger.mean_hops is None else f", {ledger.mean_hops:.2f} hops"
        update(self._elapsed, f"{ledger.delivered:,} of {ledger.sent:,} delivered{hops}")


def _drawn_from(demand: Demand, rng: np.random.Generator) -> Iterator[tuple[str, str]]:
    while True:
        yield from demand.sample(SAMPLE_BATCH, rng)

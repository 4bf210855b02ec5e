"""Samples the overlay every few seconds, for /metrics and the dashboard. Nothing here is saved."""

import asyncio
from collections import deque
from random import Random
from time import monotonic, time
from typing import NamedTuple, NoReturn

from cacd_bootstrap import limits
from cacd_bootstrap.core.coordinator import Coordinator
from cacd_bootstrap.planning.estimates import entropy_of, predicted_hops
from cacd_bootstrap.runtime.pacing import collected, paced


class Sample(NamedTuple):
    """The hops are those of the messages since the sample before; None if there were none."""

    time: float  # Unix time
    epoch: int
    layout: int
    peers: int
    messages_per_second: float
    measured_hops: float | None
    predicted_hops: float | None
    entropy: float | None  # of the whole measured demand


class History:
    def __init__(self, core: Coordinator) -> None:
        self.samples: deque[Sample] = deque(maxlen=limits.HISTORY_SAMPLES)
        self.relay_load: dict[str, float] = {}  # packets a second, by peer, in the latest sample
        self.delivered = self.hops = 0  # since the start
        self._core = core

    async def run(self) -> NoReturn:
        taken, pause = monotonic(), limits.SAMPLE_INTERVAL
        while True:
            await asyncio.sleep(pause)
            span, taken = monotonic() - taken, monotonic()
            await self._sample(span)
            pause = max(limits.SAMPLE_INTERVAL, limits.SAMPLE_PAUSE_FACTOR * (monotonic() - taken))

    async def _sample(self, span: float) -> None:
        core, traffic = self._core, self._core.take_traffic()
        estimates = predicted_hops(core.routes.route, core.overlay.places, traffic.sent, Random())
        *_, hops = await collected(estimates)
        *_, entropy = await collected(entropy_of(core.matrix.rows()))
        load = {name: count / span async for name, count in paced(traffic.relayed.items())}
        sample = Sample(
            time=time(),
            epoch=core.overlay.head.epoch,
            layout=core.overlay.head.layout,
            peers=len(core.overlay.places),
            messages_per_second=traffic.delivered / span,
            measured_hops=traffic.hops / traffic.delivered if traffic.delivered else None,
            predicted_hops=hops,
            entropy=entropy,
        )
        # These change together, so that a reader never mixes two samples.
        self.samples.append(sample)
        self.delivered += traffic.delivered
        self.hops += traffic.hops
        self.relay_load = load

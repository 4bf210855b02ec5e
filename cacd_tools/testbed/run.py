"""One run of the testbed, from the first process to the report, and the signals that end it."""

import asyncio
import signal
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass
from typing import NamedTuple

from cacd_bootstrap.planning.demand import Demand
from cacd_node.errors import DaemonUnavailable
from cacd_node.process.running import allow_many_sockets, run
from cacd_tools.testbed.cluster import Cluster
from cacd_tools.testbed.forecast import Forecast
from cacd_tools.testbed.ledger import Ledger
from cacd_tools.testbed.processes import Processes
from cacd_tools.testbed.tasks import alongside
from cacd_tools.testbed.tour import tour
from cacd_tools.testbed.traffic import Traffic

DEATH_GRACE = 1.0  # a dying process closes its sockets just before it can be reaped


class Outcome(NamedTuple):
    ledger: Ledger
    forecast: Forecast


@dataclass
class Testbed:
    demand: Demand
    coordinator_flags: list[str]
    rate: float
    duration: float | None  # None: until Ctrl-C or SIGTERM
    seed: int
    announce: Callable[[str], None]

    def run(self) -> Outcome:
        """Exits with 128 plus the signal's number if one cuts the run short."""
        allow_many_sockets()
        signals = _Signals()
        try:
            return run(self._supervised(signals))
        except asyncio.CancelledError:
            raise SystemExit(128 + signals.fatal) from None

    async def _supervised(self, signals: "_Signals") -> Outcome:
        signals.install()
        with Processes() as processes:
            async with AsyncExitStack() as connections:
                cluster = Cluster(processes, connections)
                try:
                    return await alongside(self._exercise(cluster, signals), processes.watch())
                except DaemonUnavailable:
                    with suppress(TimeoutError):  # a death is the better explanation
                        await asyncio.wait_for(processes.watch(), DEATH_GRACE)
                    raise

    async def _exercise(self, cluster: Cluster, signals: "_Signals") -> Outcome:
        await cluster.start_coordinator(self.demand, self.coordinator_flags)
        await cluster.start_peers(self.demand.names)
        forecast = Forecast(await cluster.settle())
        if self.duration is None:
            signals.expected = True
            for line in tour(cluster, forecast):
                self.announce(line)
        traffic = Traffic(cluster, forecast, self.demand, self.seed)
        await traffic.run(self.rate, self.duration, signals.stop)
        return Outcome(traffic.ledger, forecast)


class _Signals:
    """An expected signal sets `stop`, and the run ends with its report. Any other cancels it."""

    def __init__(self) -> None:
        self.stop = asyncio.Event()
        self.expected = False
        self.fatal = 0

    def install(self) -> None:
        self._task = asyncio.current_task()
        numbers = [signal.SIGINT, signal.SIGTERM]
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as it is under nohup
            numbers.append(signal.SIGHUP)
        for number in numbers:
            asyncio.get_running_loop().add_signal_handler(number, self._on_signal, number)

    def _on_signal(self, number: int) -> None:
        if self.expected and number != signal.SIGHUP:
            self.expected = False
            self.stop.set()
        elif self._task and not self.fatal:
            self.fatal = number
            self._task.cancel()

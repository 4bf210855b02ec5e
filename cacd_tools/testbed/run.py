"""One run of the testbed, from the first process to the report, and the signals that end it."""

import asyncio
import signal
from collections.abc import Callable
from contextlib import AsyncExitStack, aclosing, suppress
from dataclasses import dataclass
from typing import NamedTuple

from cacd_bootstrap.planning.demand import Demand
from cacd_bootstrap.planning.planner import PlanOptions
from cacd_node.errors import DaemonUnavailable
from cacd_node.process.running import allow_many_sockets, run
from cacd_tools.model.network import Hosts
from cacd_tools.output import note
from cacd_tools.testbed.cluster import Cluster
from cacd_tools.testbed.delay_proxy import DelayProxy
from cacd_tools.testbed.forecast import Forecast, informed_hops
from cacd_tools.testbed.hints import hints
from cacd_tools.testbed.ledger import Ledger
from cacd_tools.testbed.loopback import Loopback
from cacd_tools.testbed.processes import Processes
from cacd_tools.testbed.tasks import alongside
from cacd_tools.testbed.timeline import Timeline
from cacd_tools.testbed.traffic import Schedule, Traffic
from cacd_tools.testbed.workload import Workload

DEATH_GRACE = 1.0  # a dying process closes its sockets just before it can be reaped


class Outcome(NamedTuple):
    ledger: Ledger
    forecast: Forecast
    timeline: Timeline
    informed_hops: float
    links_cut: int


@dataclass
class Testbed:
    demand: Demand
    hosts: Hosts
    informed: bool  # whether the coordinator is told the demand
    coordinator_flags: list[str]
    options: PlanOptions  # what those flags mean, with the run's seed
    schedule: Schedule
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
        loopback = Loopback(self.hosts)
        loopback.check_addresses()
        with Processes() as processes:
            async with (
                aclosing(DelayProxy(loopback.delay)) as proxy,
                AsyncExitStack() as connections,
            ):
                relayed = self.schedule.faults.cut_fraction or self.hosts.latency
                cluster = Cluster(processes, connections, proxy if relayed else None, self.hosts)
                try:
                    return await alongside(self._exercise(cluster, signals), processes.watch())
                except DaemonUnavailable:
                    with suppress(TimeoutError):  # a child's exit explains the error better
                        await asyncio.wait_for(processes.watch(), DEATH_GRACE)
                    raise

    async def _exercise(self, cluster: Cluster, signals: "_Signals") -> Outcome:
        declared = self.demand if self.informed else None
        await cluster.start_coordinator(self.coordinator_flags, declared)
        note(f"dashboard: {cluster.dashboard_url}")
        # Public peers come first, so that each leaf finds a home at once.
        await cluster.start_peers(sorted(self.demand.names, key=self.hosts.behind_nat.__contains__))
        # Linking is mostly waiting, so there is time to plan: after the last fork, which a busy
        # thread could make unsafe, and before the first message.
        informed = asyncio.to_thread(informed_hops, self.demand, self.options, self.hosts)
        planning = asyncio.create_task(informed)
        try:
            forecast = Forecast(await cluster.settle(), self.hosts)
            ideal = await planning
        finally:
            planning.cancel()
        if self.schedule.duration is None:
            signals.expected = True
            for line in hints(cluster, forecast, self.schedule.faults.victims):
                self.announce(line)
        workload = Workload(self.demand, self.options.seed)
        traffic = Traffic(cluster, forecast, workload, self.schedule)
        await traffic.run(signals.stop)
        return Outcome(traffic.ledger, forecast, traffic.timeline, ideal, traffic.links_cut)


class _Signals:
    """An expected signal sets `stop`, and the run ends with its report. Any other cancels it."""

    def __init__(self) -> None:
        self.stop = asyncio.Event()
        self.expected = False
        self.fatal = 0

    def install(self) -> None:
        self._task = asyncio.current_task()
        numbers = [signal.SIGINT, signal.SIGTERM]
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup ignores it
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

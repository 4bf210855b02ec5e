"""Starting a coordinator and its peers, and waiting until they form the planned overlay."""

import asyncio
import csv
import os
import signal
import time
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from cacd_bootstrap.planning.demand import Demand
from cacd_node import connect
from cacd_node.errors import DaemonUnavailable, JoinTimeout
from cacd_node.local.client import Client
from cacd_tools.admin import Admin, read_admin_token, read_endpoints
from cacd_tools.model.network import ONE_LAN, Hosts
from cacd_tools.testbed.delay_proxy import DelayProxy
from cacd_tools.testbed.loopback import HOST, Loopback, closed_port
from cacd_tools.testbed.processes import Processes
from cacd_tools.testbed.progress import stage
from cacd_tools.testbed.tasks import all_of

ANY_PORT = f"{HOST}:0"
COORDINATOR = "the coordinator"  # no peer can have this name
START_TIMEOUT = 60.0  # for one process to answer, on a busy machine
SETTLE_TIMEOUT = 60.0  # since the count of ready peers last rose
START_POLL = 0.05
SETTLE_POLL = 0.25
MAX_STARTING = 8  # starting more at once would starve the heartbeats

_Result = TypeVar("_Result")


class Cluster:
    def __init__(
        self,
        processes: Processes,
        connections: AsyncExitStack,
        proxy: DelayProxy | None = None,
        hosts: Hosts = ONE_LAN,
    ) -> None:
        """With a `proxy`, every link passes through it."""
        self.proxy = proxy
        self._loopback = Loopback(hosts)
        self._processes = processes
        self._connections = connections
        self.folder = processes.folder
        self.coordinator_dir = self.folder / "coordinator"
        self.token_file = self.folder / "token"
        self.nodes: dict[str, Client] = {}

    def peer_dir(self, name: str) -> Path:
        return self.folder / "peers" / name

    def pid(self, name: str) -> int:
        return self._processes.pid(_label(name))

    def send_signal(self, name: str, number: signal.Signals) -> None:
        """Kill or freeze a peer, or the COORDINATOR."""
        self._processes.send_signal(_label(name), number)

    async def start_coordinator(self, flags: list[str], declared: Demand | None) -> None:
        arguments = ["--listen", ANY_PORT, "--http", ANY_PORT, *flags]
        if self.proxy and self.proxy.has_uniform_delay:
            arguments.append("--flat")  # or else each peer would be a zone of its own
        if declared:
            demand_file = self.folder / "demand.csv"
            _write_demand(declared, demand_file)
            arguments += ["--demand", str(demand_file)]
        self._start(COORDINATOR, "cacd_bootstrap", self.coordinator_dir, arguments)
        endpoints = await _once_it_answers(
            COORDINATOR, lambda: asyncio.to_thread(read_endpoints, self.coordinator_dir)
        )
        self.address = endpoints["listen"]
        self._admin = Admin(endpoints["http"], read_admin_token(self.coordinator_dir))
        self.dashboard_url = self._admin.dashboard_url
        self.token_file.write_text(await asyncio.to_thread(self._admin.create_token))

    async def start_peers(self, names: list[str]) -> None:
        waiting, total = iter(names), len(self.nodes) + len(names)

        async def start_one_by_one() -> None:
            for name in waiting:
                self.nodes[name] = await self._start_peer(name)
                update(len(self.nodes), f"{len(self.nodes)} of {total} peers")

        with stage("starting", total) as update:
            await all_of(*(start_one_by_one() for _ in range(min(MAX_STARTING, _cores()))))

    async def plan(self) -> dict[str, Any]:
        return await asyncio.to_thread(self._admin.topology)

    async def settle(self) -> dict[str, Any]:
        """The plan, once it holds every peer and every peer runs it with all links up."""
        total, most, deadline = len(self.nodes), -1, 0.0
        can_link = self._loopback.hosts.can_link
        with stage("linking", total) as update:
            while True:
                plan = await self.plan()
                statuses = await all_of(*(node.status() for node in self.nodes.values()))
                behind = [
                    f"{name} {cause}"
                    for name, status in zip(self.nodes, statuses, strict=True)
                    if (cause := _why_behind(status, plan, partial(can_link, name)))
                ]
                ready = total - len(behind)
                update(ready, f"{ready} of {total} peers ready")
                if plan["settled"] and not behind:
                    return plan
                if ready > most:
                    most, deadline = ready, time.monotonic() + SETTLE_TIMEOUT
                elif time.monotonic() > deadline:
                    cause = behind[0] if behind else "the coordinator is still changing the plan"
                    raise JoinTimeout(f"the overlay did not settle: {cause}")
                await asyncio.sleep(SETTLE_POLL)

    async def _start_peer(self, name: str) -> Client:
        state_dir = self.peer_dir(name)
        joining = ["--bootstrap", self.address, "--token-file", str(self.token_file)]
        joining += ["--listen", f"{self._loopback.host_of(name)}:0"]
        is_public = name not in self._loopback.hosts.behind_nat
        if not is_public:
            _, port = self._connections.enter_context(closed_port()).getsockname()
            joining += ["--advertise", f"{HOST}:{port}"]
        elif self.proxy:
            joining += ["--advertise", await self.proxy.open(name)]
        self._start(_label(name), "cacd_node", state_dir, ["--name", name, *joining])
        node = await _once_it_answers(
            _label(name),
            lambda: self._connections.enter_async_context(connect(state_dir=state_dir)),
        )
        if self.proxy and is_public:
            self.proxy.set_target(name, (await node.status())["listen"])
        return node

    def _start(self, label: str, package: str, state_dir: Path, arguments: list[str]) -> None:
        state_dir.mkdir(mode=0o700, parents=True)
        arguments = [*arguments, "--state-dir", str(state_dir)]
        module, log = f"{package}.runtime.daemon", state_dir / "log"
        plans = state_dir == self.coordinator_dir  # the planner is a child process
        self._processes.start(label, module, arguments, log, has_workers=plans)


def _label(name: str) -> str:
    return name if name == COORDINATOR else f"peer {name}"


async def _once_it_answers(label: str, attempt: Callable[[], Awaitable[_Result]]) -> _Result:
    deadline = time.monotonic() + START_TIMEOUT
    while True:
        try:
            return await attempt()
        except DaemonUnavailable as error:
            if time.monotonic() > deadline:
                raise JoinTimeout(f"{label} did not start: {error}") from None
        await asyncio.sleep(START_POLL)


def _why_behind(
    status: dict[str, Any], plan: dict[str, Any], can_link: Callable[[str], bool]
) -> str | None:
    if not status["ready"]:
        return f"is not ready: {status['waiting_for']}"
    if status["epoch"] != plan["epoch"]:
        return f"is at epoch {status['epoch']}, not {plan['epoch']}"
    down = [link["peer"] for link in status["links"] if not link["up"] and can_link(link["peer"])]
    return f"has no link to {down[0]}" if down else None


def _write_demand(demand: Demand, path: Path) -> None:
    with path.open("w", newline="") as file:
        rows = csv.writer(file)
        rows.writerow(["src", "dst", "weight"])
        rows.writerows(demand.rows())


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1

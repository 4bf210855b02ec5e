"""A real coordinator on loopback, with peers in this process or in their own."""

import asyncio
import os
import signal
import subprocess
from contextlib import AsyncExitStack, suppress
from inspect import isawaitable

from cacd_node import DaemonUnavailable, Node, connect
from cacd_node.overlay.layout import Layout
from cacd_node.overlay.ring import Segment
from cacd_node.overlay.router import Model
from cacd_node.overlay.topology import Topology
from tests.coordinator.process import PATIENCE, Daemon
from tests.tools.running import SCRIPTS


async def until(condition):
    async with asyncio.timeout(PATIENCE):
        while True:
            result = condition()
            if result := await result if isawaitable(result) else result:
                return result
            await asyncio.sleep(0.02)


def freeze(process):
    process.send_signal(signal.SIGSTOP)
    os.waitpid(process.pid, os.WUNTRACED)


class PeerProcess:
    def __init__(self, stack, folder, *flags, prefix=(), scripts=SCRIPTS):
        self.folder = folder
        self._log = folder.with_suffix(".log")
        with self._log.open("w") as log:
            command = [*prefix, scripts / "cacd-node", "--state-dir", folder, *flags]
            self.process = stack.enter_context(subprocess.Popen(command, stderr=log))
        stack.callback(self.process.kill)

    @property
    def log(self):
        return self._log.read_text()

    async def status(self):
        with suppress(DaemonUnavailable):
            async with connect(self.folder) as client:
                return await client.status()
        assert self.process.poll() is None, self.log
        return {"ready": False, "links": [], "coordinator": "", "layout": None}

    async def ready(self):
        async def is_ready():
            return (await self.status())["ready"]

        await until(is_ready)
        return self

    async def shows(self, condition):
        """Until its status meets `condition`."""

        async def matching():
            status = await self.status()
            return "id" in status and condition(status) and status

        return await until(matching)

    def freeze(self):
        freeze(self.process)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    async def exit_code(self):
        await until(lambda: self.process.poll() is not None)
        return self.process.returncode

    async def kill(self):
        self.process.kill()
        await self.exit_code()


class Cluster:
    def __init__(self, folder):
        self.folder = folder
        self.stack = AsyncExitStack()
        self._nodes = []

    def start_coordinator(self, *flags, scripts=SCRIPTS):
        self.coordinator = Daemon(self.stack, self.folder / "coordinator", *flags, scripts=scripts)
        self.bootstrap = self.coordinator.endpoints["listen"]
        return self.coordinator

    def kill_coordinator(self):
        self.coordinator.process.kill()
        self.coordinator.process.wait()

    def restart_coordinator(self, *flags, scripts=SCRIPTS):
        return self.start_coordinator("--listen", self.bootstrap, *flags, scripts=scripts)

    async def node(self, name, **settings):
        node = await Node(self.bootstrap, name=name, **settings).__aenter__()
        self._nodes.append(node)
        return node

    async def nodes(self, *names):
        nodes = await asyncio.gather(*map(self.node, names))
        await self.settled(*nodes)
        return nodes

    async def stop(self, *nodes):
        await asyncio.gather(*(node.__aexit__(Exception, Exception(), None) for node in nodes))

    def process(self, name, *flags, folder=None, **options):
        flags = ("--bootstrap", self.bootstrap, "--name", name, *flags)
        return PeerProcess(self.stack, self.folder / (folder or name), *flags, **options)

    async def client(self, process):
        await process.ready()
        client = await connect(process.folder).__aenter__()
        self._nodes.append(client)
        return client

    async def daemons(self, *names):
        """Settled processes, and a client of each, both by name."""
        processes = {name: self.process(name) for name in names}
        clients = {name: await self.client(process) for name, process in processes.items()}
        await self.settled(*clients.values())
        return processes, clients

    async def admin(self, path, method="GET", **body):
        status, answer = await asyncio.to_thread(
            self.coordinator.call, path, method, body=body or None
        )
        assert status < 300, answer
        return answer

    async def topology(self):
        answer = await self.admin("topology")
        segments = {p["name"]: Segment(p["start"], p["length"]) for p in answer["peers"]}
        return Topology(Layout(segments), map(tuple, answer["direct"]))

    async def longest_route(self):
        topology = await self.topology()
        names, model = topology.layout.names, Model(topology)
        return max((model.route(src, dst) for dst in names for src in names), key=len)

    async def settled(self, *peers):
        """Until each of `peers` has all its links of the coordinator's last plan."""

        async def caught_up():
            plan, topology = await self.admin("topology"), await self.topology()
            for peer in peers:
                status = await peer.status()
                linked = {link["peer"] for link in status["links"] if link["up"]}
                if status["layout"] != plan["layout"] or status["epoch"] != plan["epoch"]:
                    return False
                if linked != topology.adjacent.get(status["id"], {None: 0}).keys():
                    return False
            return plan["settled"]

        await until(caught_up)

    async def close(self):
        try:
            await self.stop(*self._nodes)
        finally:
            await self.stack.aclose()


def names(count):
    return [f"p{index:02}" for index in range(count)]

"""Hosts in network namespaces, on a bridge in one more. Nothing joins them to the real network."""

import json
import subprocess

from cacd_bootstrap.files import ENDPOINTS_FILE
from tests.coordinator.process import command
from tests.networks.namespaces import Namespaces
from tests.peer.cluster import until
from tests.tools.running import SCRIPTS

_FIREWALL = """
table ip faults {
    set unheard { type ipv4_addr; }
    chain input { type filter hook input priority 0; ip saddr @unheard drop; }
}
"""


class Hosts:
    """The cluster's stack ends the processes first, and then removes the namespaces."""

    def __init__(self, cluster):
        self.processes = {}
        self._cluster = cluster
        self._namespaces = Namespaces(cluster.stack)
        self._addresses = {}
        self._namespaces.create("switch")
        self._namespaces.ip("switch", "link add name lan up type bridge")

    async def start(self, *names):
        """A coordinator and these peers, each on its own host. Returns the peers' clients."""
        cluster = self._cluster
        self._start_coordinator()
        await until((cluster.folder / "coordinator" / ENDPOINTS_FILE).exists)
        for name in names:
            self._add(name)
            self.processes[name] = cluster.process(name, prefix=self._namespaces.prefix(name))
        clients = {name: await cluster.client(each) for name, each in self.processes.items()}
        await self.all_linked()
        return clients

    async def all_linked(self):
        """Until the links are up that the peers' assignments name, and both ends agree on them."""

        async def linked():
            links = {
                (name, link["peer"]): link["up"]
                for name, process in self.processes.items()
                for link in (await process.status())["links"]
            }
            return all(up and (b, a) in links for (a, b), up in links.items())

        await until(linked)

    def cacd(self, *arguments):
        words = [*self._namespaces.prefix("coordinator"), SCRIPTS / "cacd", *arguments, "--json"]
        words += ["--state-dir", self._cluster.folder / "coordinator"]
        return json.loads(subprocess.run(words, stdout=subprocess.PIPE, check=True).stdout)

    def black_hole(self, sources, destinations):
        """Packets vanish on arrival, so the sender's kernel reports nothing."""
        addresses = ", ".join(self._addresses[name] for name in sources)
        for name in destinations:
            self._namespaces.nft(name, f"add element ip faults unheard {{ {addresses} }}")

    def partition(self, side, other):
        self.black_hole(side, other)
        self.black_hole(other, side)

    def heal(self, *names):
        """These hosts hear everybody again. By default, all do."""
        for name in names or self._addresses:
            self._namespaces.nft(name, "flush set ip faults unheard")

    def _start_coordinator(self):
        cluster, folder = self._cluster, self._cluster.folder / "coordinator"
        self._add("coordinator")
        cluster.bootstrap = f"{self._addresses['coordinator']}:7400"
        flags = ("--open", "--listen", cluster.bootstrap, "--replan-interval", "inf")
        with folder.with_suffix(".log").open("w") as log:
            words = [*self._namespaces.prefix("coordinator"), *command(folder, *flags)]
            process = cluster.stack.enter_context(subprocess.Popen(words, stderr=log))
        cluster.stack.callback(process.kill)

    def _add(self, name):
        number = len(self._addresses) + 1
        self._addresses[name] = f"192.0.2.{number}"
        self._namespaces.create(name)
        namespace = self._namespaces.full_name(name)
        self._namespaces.ip(
            "switch",
            f"link add name port{number} type veth peer name eth0 netns {namespace}",
            f"link set port{number} master lan up",
        )
        self._namespaces.ip(
            name, f"address add 192.0.2.{number}/24 dev eth0", "link set eth0 up", "link set lo up"
        )
        self._namespaces.nft(name, _FIREWALL)

"""A coordinator and peer processes on an `Internet`, started as a new user would start them."""

import asyncio
from collections import defaultdict
from itertools import permutations
from time import monotonic

from cacd_node import DeliveryError
from tests.coordinator.process import PATIENCE
from tests.networks.internet import Internet

HUB = "hub"
PORT = 7400
POLL = 0.25  # Asking twenty peers more often would slow them down.


async def eventually(check, within=PATIENCE):
    """Repeats `check` until its assertions hold. Unlike a timeout, its last failure says why."""
    deadline = monotonic() + within
    while True:
        try:
            return await check()
        except AssertionError:
            if monotonic() > deadline:
                raise
        await asyncio.sleep(POLL)


def groups(names, key):
    """Returns the names that share each key, in an order that lets two groupings be compared."""
    grouped = defaultdict(list)
    for name in sorted(names):
        grouped[key(name)].append(name)
    return sorted(grouped.values())


class Deployment:
    """The coordinator has the public host `HUB` to itself, in the first region."""

    def __init__(self, cluster, delays=None):
        self.cluster = cluster
        self.internet = Internet(cluster.stack, delays)
        self.processes = {}
        self.clients = {}
        self.internet.add_host(HUB)
        with self.internet.namespaces.inside(HUB):
            cluster.start_coordinator("--open", "--listen", f"0.0.0.0:{PORT}")
        cluster.bootstrap = f"{self.internet.addresses[HUB]}:{PORT}"

    def start(self, *names, at=None):
        """Starts each peer on a new host, in the region or the site `at`."""
        for name in names:
            self.internet.add_host(name, at)
            self.start_on_host(name)

    def start_on_host(self, name, wrapper=()):
        prefix = (*self.internet.namespaces.prefix(name), *wrapper)
        self.processes[name] = self.cluster.process(name, prefix=prefix)

    async def ready(self, within=PATIENCE):
        """Waits for every peer, and returns their clients by name."""

        async def all_are_ready():
            statuses = {name: await self.status(name) for name in self.processes}
            waiting = {
                name: status.get("waiting_for", "its start")
                for name, status in statuses.items()
                if not status["ready"]
            }
            assert not waiting, f"{len(waiting)} of {len(statuses)} peers wait: {waiting}"

        await eventually(all_are_ready, within)
        for name in self.processes.keys() - self.clients.keys():
            self.clients[name] = await self.cluster.client(self.processes[name])
        return self.clients

    async def status(self, name):
        return await (self.clients.get(name) or self.processes[name]).status()

    async def links(self, name, kind=None):
        """Returns the peer's links that are up, by the name of the other end."""
        return {
            link["peer"]: link
            for link in (await self.status(name))["links"]
            if link["up"] and (kind is None or kind in link["kinds"])
        }

    async def path(self, src, dst):
        try:
            return (await self.clients[src].trace(dst)).path
        except DeliveryError as error:
            raise AssertionError(f"{src} has no path to {dst}: {error}") from None

    async def listing(self):
        """Returns what `cacd peers --json` prints."""

        def call():
            with self.internet.namespaces.inside(HUB):
                return self.cluster.coordinator.call("peers")

        status, answer = await asyncio.to_thread(call)
        assert status == 200, answer
        return answer

    async def listed(self, field):
        """Returns one column of the list of peers, by name."""
        return {peer["name"]: peer[field] for peer in (await self.listing())["peers"]}

    async def zones(self):
        """Returns the members of each zone, as `groups` does."""
        zones = await self.listed("zone")
        return groups(zones, zones.get)

    async def assert_every_pair_delivers(self):
        pairs = list(permutations(self.clients, 2))
        sends = (self.clients[src].send(dst, [src, dst], topic="pairs") for src, dst in pairs)
        outcomes = zip(pairs, await asyncio.gather(*sends, return_exceptions=True), strict=True)
        failed = {pair: outcome for pair, outcome in outcomes if isinstance(outcome, Exception)}
        assert not failed, f"{len(failed)} of {len(pairs)} pairs failed"
        for dst, client in self.clients.items():
            expected = {src: [src, dst] for src in self.clients if src != dst}
            messages = [await client.recv(topic="pairs", timeout=PATIENCE) for _ in expected]
            assert {message.src: message.payload for message in messages} == expected

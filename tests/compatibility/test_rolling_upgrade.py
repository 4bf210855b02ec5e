"""An overlay is upgraded one process at a time, while every pair of peers keeps talking."""

import asyncio
import shutil
from contextlib import asynccontextmanager, suppress
from itertools import permutations

from benchmarks.releases import CHECKOUT
from cacd_node import DaemonUnavailable, DeliveryError, NodeClosed
from tests.compatibility.mixing import assert_no_protocol_errors
from tests.peer.cluster import names, until

PEERS = names(7)
BURST = 3  # sends under way at once, so that there is an order to keep
PACE = 0.2  # seconds between the bursts of a pair


class Traffic:
    """Numbered messages. One may be lost only while one of its ends restarts."""

    def __init__(self, clients):
        self._clients = clients
        self._sent = dict.fromkeys(permutations(clients, 2), 0)
        self._received = {pair: [] for pair in self._sent}
        self._failed = {pair: {} for pair in self._sent}
        self._may_fail = {pair: set() for pair in self._sent}
        self._may_be_unread = {pair: set() for pair in self._sent}
        self._stopping = False

    @asynccontextmanager
    async def running(self):
        async with asyncio.TaskGroup() as group:
            listeners = [group.create_task(self._listen(name)) for name in self._clients]
            talkers = [group.create_task(self._talk(pair)) for pair in self._sent]
            await self.flows()
            yield
            self._stopping = True
            await asyncio.gather(*talkers)
            await until(lambda: all(self._next(pair) == sent for pair, sent in self._sent.items()))
            for listener in listeners:
                listener.cancel()
        self._check()

    @asynccontextmanager
    async def restarting(self, name):
        # The last burst may have arrived, and still wait for its acknowledgements.
        first = {pair: self._next(pair) - BURST for pair in self._sent if name in pair}
        yield
        await self.flows()
        for pair, number in first.items():
            during = range(number, self._sent[pair])
            self._may_fail[pair].update(during)
            if pair[1] == name:
                self._may_be_unread[pair].update(during)  # an inbox ends with its daemon
        self._check()

    async def flows(self):
        """Until every pair has delivered a message that is sent from now on."""
        sent = self._sent.copy()
        await until(lambda: all(self._next(pair) > number for pair, number in sent.items()))

    def _next(self, pair):
        return max(self._received[pair], default=-1) + 1

    def _check(self):
        for pair, numbers in self._received.items():
            assert numbers == sorted(set(numbers)), f"{pair} repeated or reordered a message"
            missing = set(range(self._next(pair))) - set(numbers)
            failed = self._failed[pair]
            assert failed.keys() <= self._may_fail[pair], (pair, failed)
            assert missing - failed.keys() <= self._may_be_unread[pair], f"{pair} lost a message"

    async def _talk(self, pair):
        while not self._stopping:
            first = self._sent[pair]
            self._sent[pair] += BURST
            await asyncio.gather(*(self._send(pair, first + step) for step in range(BURST)))
            await asyncio.sleep(PACE)

    async def _send(self, pair, number):
        src, dst = pair
        try:
            await self._clients[src].send(dst, number)
        except (DaemonUnavailable, DeliveryError, NodeClosed) as error:
            self._failed[pair][number] = error

    async def _listen(self, name):
        while True:
            with suppress(DaemonUnavailable, NodeClosed):
                async for message in self._clients[name]:
                    self._received[message.src, name].append(message.payload)


class Rollout:
    def __init__(self, cluster):
        self.cluster = cluster
        self.peers, self.clients = {}, {}

    async def start(self, old):
        cluster = self.cluster
        cluster.start_coordinator(scripts=old.scripts)
        self._token = f"--token={(await cluster.admin('tokens', 'POST'))['token']}"
        for name in (*PEERS, "revoked"):
            self.peers[name] = cluster.process(name, self._token, scripts=old.scripts)
        revoked = await self.peers.pop("revoked").ready()
        await cluster.admin("revoke", "POST", name="revoked")
        assert await revoked.exit_code() == 1
        self.clients = {name: await cluster.client(peer) for name, peer in self.peers.items()}
        await self.settled()
        self.traffic = Traffic(self.clients)

    async def settled(self):
        await self.cluster.settled(*self.clients.values())

    async def keys(self):
        answer = await self.cluster.admin("peers")
        return answer["fingerprint"], {
            peer["name"]: peer["fingerprint"] for peer in answer["peers"]
        }

    async def switch_peer(self, name, release):
        """It gets no token, so only its stored key can admit it."""
        assert_no_protocol_errors(await self.clients[name].status())
        async with self.traffic.restarting(name):
            self.peers[name].process.terminate()
            assert await self.peers[name].exit_code() == 0
            self.peers[name] = await self.cluster.process(name, scripts=release.scripts).ready()
            await self.settled()

    async def switch_coordinator(self, release):
        assert_no_protocol_errors(await self.cluster.admin("status"))
        assert await asyncio.to_thread(self.cluster.coordinator.stop) == 0
        await self.traffic.flows()
        await asyncio.to_thread(self.cluster.restart_coordinator, scripts=release.scripts)
        for peer in self.peers.values():
            await peer.shows(lambda status: status["coordinator"] == "connected")
        await self.traffic.flows()

    async def replan(self):
        await self.cluster.admin("replan", "POST")
        await self.settled()
        await self.traffic.flows()

    async def assert_the_revoked_key_is_refused(self, release):
        """It has a valid token, and has not heard of its revocation."""
        folder = self.cluster.folder / f"revoked-under-{release.version}"
        folder.mkdir()
        shutil.copy(self.cluster.folder / "revoked" / "identity.json", folder)
        options = {"folder": folder.name, "scripts": release.scripts}
        revoked = self.cluster.process("revoked", self._token, **options)
        assert await revoked.exit_code() == 1
        assert "has been revoked" in revoked.log.splitlines()[-1]


async def test_a_rolling_upgrade_and_a_rollback_keep_every_pair_delivering(old, bare_cluster):
    rollout = Rollout(bare_cluster)
    await rollout.start(old)
    keys = await rollout.keys()
    assert sorted(keys[1]) == PEERS

    # The coordinator's turn is in the middle, so that each release of it leads a mixed overlay.
    async with rollout.traffic.running():
        for name in PEERS[:3]:
            await rollout.switch_peer(name, CHECKOUT)
        await rollout.replan()
        await rollout.switch_coordinator(CHECKOUT)
        await rollout.replan()
        await rollout.assert_the_revoked_key_is_refused(old)
        for name in PEERS[3:]:
            await rollout.switch_peer(name, CHECKOUT)
        assert await rollout.keys() == keys
        await rollout.switch_peer(PEERS[0], old)
        await rollout.assert_the_revoked_key_is_refused(CHECKOUT)
        await rollout.traffic.flows()

    assert await rollout.keys() == keys
    assert_no_protocol_errors(await bare_cluster.admin("status"))
    for client in rollout.clients.values():
        assert_no_protocol_errors(await client.status())

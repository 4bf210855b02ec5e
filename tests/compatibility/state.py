"""Makes an overlay store every kind of state, and checks that another release reads it all.

The facts are what the admin API and `status` showed while the writer ran. They are plain JSON, so
that they can be committed beside the files.
"""

import asyncio
import os
import shutil
from collections import Counter
from itertools import permutations
from math import inf
from time import time

import pytest

from cacd_node import JoinRefused, Node
from tests.compatibility.mixing import assert_no_protocol_errors
from tests.peer.cluster import until

FIRST_PEERS = ["alice", "bob", "carol", "dave", "erin", "frank"]
MEMBER = ["name", "state", "codeword", "degree", "address", "fingerprint"]
SEGMENT = ["name", "start", "length"]
TOKEN = ["id", "state", "created", "expires", "single_use", "ephemeral"]
UNFADED_PER_PEER = 40  # beyond that, the demand fades: see docs/adaptation.md


def own_loopback_host():
    """No other test listens there or dials from there, so a stopped peer's port stays free."""
    return f"127.83.{os.getpid() >> 8 & 255}.{os.getpid() & 255}"


def stored_part_of(status):
    links = sorted([link["peer"], link["kinds"], link["address"]] for link in status["links"])
    return {key: status[key] for key in ("id", "layout", "codeword", "listen")} | {"links": links}


def weights(demand):
    return {(pair["src"], pair["dst"]): pair["weight"] for pair in demand["pairs"]}


def rows(answers, keys):
    """Only these keys, since a later release may show more."""
    return sorted([answer[key] for key in keys] for answer in answers)


class StoredOverlay:
    """One set of state folders, on which one release after another runs."""

    def __init__(self, cluster, store=None, facts=None):
        self.cluster = cluster
        self.facts = facts or {"host": own_loopback_host(), "runs": []}
        # Only a requested re-plan may change what is compared.
        self._flags = ["--replan-interval", "inf", *(["--store", store] if store else [])]
        self._release, self._peers, self._clients = None, {}, {}

    # --- Writing

    async def found(self, release):
        self._release = release
        await self._start_coordinator(self.cluster.start_coordinator)
        token = await self._token()
        await self._start_peers(FIRST_PEERS, f"--token={token}")
        # Slightly more than stays unfaded, so that the stored weights have an age.
        pairs = enumerate(permutations(FIRST_PEERS, 2))
        await self._work({pair: 7 + index % 5 + index // 5 % 3 for index, pair in pairs})

    async def grow(self):
        """Once `reopen` has run, this has that release write every kind of entry too."""
        earlier = list(self._peers)
        await self._start_peers(["grace"], f"--token={self.facts['runs'][0]['reusable']}")
        await self._work({(name, "grace"): 1 for name in earlier})

    async def stop(self):
        """The coordinator goes first, so that the peers cannot leave, and keep their places."""
        for path in ("peers", "topology", "tokens", "demand"):
            self.facts[path] = await self.cluster.admin(path)
        statuses = [await client.status() for client in self._clients.values()]
        self.facts["statuses"] = {status["id"]: stored_part_of(status) for status in statuses}
        for status in (await self.cluster.admin("status"), *statuses):
            assert_no_protocol_errors(status)
        assert self.cluster.coordinator.stop() == 0
        await self._stop(*self._peers.values())
        self._peers, self._clients = {}, {}

    async def _work(self, messages):
        await self._come_and_go()
        await self.cluster.settled(*self._clients.values())
        for (src, dst), count in messages.items():
            sends = (self._clients[src].send(dst, b"", topic="demand") for _ in range(count))
            await asyncio.gather(*sends)
        await until(lambda: self._demand_is_steady(messages))
        await self.cluster.admin("replan", "POST")
        await self.cluster.settled(*self._clients.values())
        assert (await self.cluster.admin("topology"))["direct"]

    async def _come_and_go(self):
        """One peer leaves and keeps its name, one is ephemeral, and one is revoked."""
        number = len(self.facts["runs"])
        away, visitor, revoked = (f"{kind}-{number}" for kind in ("away", "visitor", "revoked"))
        tokens = {
            away: await self._token(single_use=True),
            visitor: await self._token(ephemeral=True, expires_in=3600),
            revoked: await self._token(),
        }
        peers = {name: self._process(name, f"--token={token}") for name, token in tokens.items()}
        await asyncio.gather(*(peer.ready() for peer in peers.values()))
        keys = {peer["name"]: peer["fingerprint"] for peer in await self._members()}
        await self.cluster.admin("revoke", "POST", name=revoked)
        await self._stop(peers[away], peers[visitor])
        assert await peers[revoked].exit_code() == 1
        await until(self._has_only_its_peers)
        self.facts["runs"].append(
            {
                "reusable": tokens[revoked],
                "spent": tokens[away],
                "away": away,
                "revoked": revoked,
                "former": {"name": visitor, "fingerprint": keys[visitor]},
            }
        )

    async def _demand_is_steady(self, pairs):
        measured, sent = weights(await self.cluster.admin("demand")), Counter()
        for (src, _), weight in measured.items():
            sent[src] += weight
        fading = sent.total() - max(sent.values(), default=0)
        reported = all(measured.get(pair, 0) > count * 0.9 for pair, count in pairs.items())
        return reported and fading < UNFADED_PER_PEER * len(self._peers) + 1e-6

    # --- Reading

    async def reopen(self, release, *, expired=False):
        """Asserts every fact, and leaves the overlay running on `release`."""
        self._release = release
        await self._start_coordinator(self.cluster.start_coordinator)
        await self._check_the_coordinator_alone()
        assert self.cluster.coordinator.stop() == 0
        await self._check_the_peers_alone()
        if not expired:
            await self._check_delivery()
        await self._start_coordinator(self.cluster.restart_coordinator)
        await self._check_the_reunion()
        for run in self.facts["runs"]:
            await self._check_admission(run)
        await until(self._has_only_its_peers)
        await self.cluster.settled(*self._clients.values())

    async def _check_the_coordinator_alone(self):
        facts, admin = self.facts, self.cluster.admin
        down = [peer | {"state": "down"} for peer in facts["peers"]["peers"]]
        members, topology = await admin("peers"), await admin("topology")
        assert members["fingerprint"] == facts["peers"]["fingerprint"]
        assert rows(members["peers"], MEMBER) == rows(down, MEMBER)
        for key in ("epoch", "layout", "routing"):
            assert topology[key] == facts["topology"][key], key
        assert rows(topology["peers"], SEGMENT) == rows(facts["topology"]["peers"], SEGMENT)
        assert sorted(topology["direct"]) == sorted(facts["topology"]["direct"])
        assert weights(await admin("demand")) == pytest.approx(weights(facts["demand"]))
        tokens = [
            token | {"state": "expired"} if (token["expires"] or inf) < time() else token
            for token in facts["tokens"]["tokens"]
        ]
        assert rows((await admin("tokens"))["tokens"], TOKEN) == rows(tokens, TOKEN)
        for run in facts["runs"]:
            folder = self._copy_of_the_key(run["revoked"])
            assert "has been revoked" in await self._refusal(
                state_dir=folder, token=run["reusable"]
            )

    async def _check_the_peers_alone(self):
        for run in self.facts["runs"]:
            # Nobody runs who could tell it, so it can only have read alice's list.
            folder = self._copy_of_the_key(run["revoked"])
            shutil.copy(self.cluster.folder / "alice" / "revocations.json", folder)
            revoked = self._process(run["revoked"], folder=folder.name)
            assert await revoked.exit_code() == 1
            assert "has been revoked" in revoked.log.splitlines()[-1]
        self._peers = {name: self._process(name) for name in self.facts["statuses"]}
        for name, peer in self._peers.items():
            status = await peer.shows(lambda status: status["codeword"])
            assert stored_part_of(status) == self.facts["statuses"][name]
            assert "damaged" not in peer.log

    async def _check_delivery(self):
        """With no coordinator, this needs the stored certificates and directory records."""
        await self._connect(self._peers)
        for src, dst in permutations(self._clients, 2):
            await self._clients[src].send(dst, dst)
            message = await self._clients[dst].recv()
            assert (message.src, message.payload) == (src, dst)

    async def _check_the_reunion(self):
        """The peers have no token, so only their stored keys can admit them."""
        for peer in self._peers.values():
            await peer.shows(lambda status: status["coordinator"] == "connected")
        await self._connect(self._peers.keys() - self._clients.keys())
        await self.cluster.settled(*self._clients.values())
        assert rows(await self._members(), MEMBER) == rows(self.facts["peers"]["peers"], MEMBER)

    async def _check_admission(self, run):
        assert "has been used" in await self._refusal(name="late", token=run["spent"])
        assert "belongs to another key" in await self._refusal(
            name=run["away"], token=run["reusable"]
        )
        async with (
            Node(self.cluster.bootstrap, state_dir=self.cluster.folder / run["away"]) as returned,
            Node(self.cluster.bootstrap, name="newcomer", token=run["reusable"]) as newcomer,
        ):
            assert returned.id == run["away"]
            for node in (returned, newcomer):
                assert (await node.trace("alice")).path[-1] == "alice"
        former = await self.cluster.admin("revoke", "POST", name=run["former"]["name"])
        assert former["fingerprint"] == run["former"]["fingerprint"]

    async def _refusal(self, **settings):
        with pytest.raises(JoinRefused) as refusal:
            async with Node(self.cluster.bootstrap, **settings):
                pass
        return str(refusal.value)

    def _copy_of_the_key(self, name):
        """A folder that has not heard of its revocation."""
        folder = self.cluster.folder / "copy"
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        shutil.copy(self.cluster.folder / name / "identity.json", folder)
        return folder

    # --- Processes

    async def _start_coordinator(self, start):
        coordinator = start(*self._flags, scripts=self._release.scripts)
        await until(lambda: coordinator.call("status")[0] == 200)  # on etcd, it must be elected

    def _process(self, name, *flags, **options):
        flags = "--listen", f"{self.facts['host']}:0", *flags
        return self.cluster.process(name, *flags, scripts=self._release.scripts, **options)

    async def _start_peers(self, names, *flags):
        self._peers |= {name: self._process(name, *flags) for name in names}
        await self._connect(names)

    async def _connect(self, names):
        for name in names:
            self._clients[name] = await self.cluster.client(self._peers[name])

    async def _stop(self, *peers):
        for peer in peers:
            peer.process.terminate()
        for peer in peers:
            assert await peer.exit_code() == 0, peer.log

    async def _token(self, **terms):
        return (await self.cluster.admin("tokens", "POST", **terms))["token"]

    async def _members(self):
        return (await self.cluster.admin("peers"))["peers"]

    async def _has_only_its_peers(self):
        return {peer["name"] for peer in await self._members()} == self._peers.keys()

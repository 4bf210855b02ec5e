"""Real coordinators on one etcd, and a witness of all that they tell the peers."""

import asyncio
import urllib.error
import urllib.request
from collections import defaultdict

from cacd_node.core.control.membership import Membership, completed
from cacd_node.wire import control
from cacd_node.wire.documents import Assignment
from tests.coordinator.process import PATIENCE, Daemon
from tests.peer.cluster import until


def get(daemon, path):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        response = opener.open(daemon.endpoints["http"] + path, timeout=PATIENCE)
    except urllib.error.HTTPError as error:
        response = error
    with response:
        return response.status, response.read().decode()


async def readiness(daemon):
    return (await asyncio.to_thread(get, daemon, "/readyz"))[1]


async def says(daemon, text):
    async def said():
        return text in await readiness(daemon)

    await until(said)


async def elected(cluster, candidates):
    """Waits for a leader, to which the cluster's admin calls then go."""

    async def leaders():
        return [each for each in candidates if await readiness(each) == "ready\n"]

    (cluster.coordinator,) = await until(leaders)
    return cluster.coordinator


async def start_coordinators(cluster, url, number):
    """Returns the leader first, where a new peer dials first."""
    flags = "--store", url, "--open", "--replan-interval", "inf"
    folders = [cluster.folder / f"coordinator{index}" for index in range(number)]
    daemons = await asyncio.gather(
        *(asyncio.to_thread(Daemon, cluster.stack, folder, *flags) for folder in folders)
    )
    leader = await elected(cluster, daemons)
    daemons.sort(key=lambda daemon: daemon is not leader)
    cluster.bootstrap = ",".join(daemon.endpoints["listen"] for daemon in daemons)
    return daemons


class Witness:
    """It sees each message before the peer does, so also those that the peer would ignore."""

    def __init__(self, monkeypatch):
        self.on_stage = None  # called once, before any peer has answered the next staged plan
        self.in_force = defaultdict(list)  # the epochs that each peer was told of, in order
        self.staged = set()
        self._versions = defaultdict(set)
        handle = Membership._handle

        def watched(membership, message):
            self._note(membership, message)
            handle(membership, message)

        monkeypatch.setattr(Membership, "_handle", watched)

    def check(self):
        assert self.in_force
        for name, epochs in self.in_force.items():
            assert epochs == sorted(epochs), f"the epoch went back for {name}"
        assert {fact: seen for fact, seen in self._versions.items() if len(seen) > 1} == {}

    def _note(self, membership, message):
        if isinstance(message, control.Beat | control.Switch):
            self.in_force[membership._context.name].append(message.epoch)
        elif isinstance(message, control.Assign | control.Stage):
            signed = completed(message, membership._connection.assignment)
            assignment = membership.open(Assignment, signed)
            self._versions[assignment.epoch, "layout"].add(assignment.layout)
            for peer in (assignment, *assignment.neighbours):
                self._versions[assignment.epoch, "segment", peer.name].add(peer.segment)
            if isinstance(message, control.Assign):
                self.in_force[assignment.name].append(assignment.epoch)
            else:
                self.staged.add(assignment.epoch)
                act, self.on_stage = self.on_stage, None
                if act:
                    act()

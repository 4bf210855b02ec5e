"""The production peer core, in a shell of virtual sockets, timers and disk."""

from dataclasses import dataclass
from random import Random

from cacd_node.core import effects
from cacd_node.core.control.membership import JoinRequest
from cacd_node.core.peer import Peer
from cacd_node.trust.identity import Identity
from cacd_node.wire.names import Address
from cacd_node.wire.packet import is_packet
from tests.simulation.clock import Process
from tests.simulation.ledger import demand

PORTS = (7001, 7002)


@dataclass
class Folder:
    """What outlives a process, unless the peer is ephemeral."""

    name: str
    host: str
    ephemeral: bool
    identity: Identity
    assignment: bytes | None = None


class PeerProcess(Process):
    def __init__(self, world, folder):
        super().__init__(world, folder.host)
        self.folder, self.name = folder, folder.name
        self.ready = self.leaving = False
        self.reading = True
        self.mischief = self.on_arrival = None
        self._readable = {}
        self._unsaved = None
        port = world.rng.choice(PORTS)
        join = JoinRequest(
            coordinators=(world.COORDINATOR,),
            identity=folder.identity,
            name=folder.name,
            any_suffix=False,
            token=world.token,
            ephemeral=folder.ephemeral,
            host=None,
            port=port,
            saved_assignment=folder.assignment,
        )
        self.core = Peer(join, self.now, Random(world.rng.getrandbits(64)))
        self._watch_inbox()
        world.network.listeners[Address(self.host, port)] = self
        self.poll()

    def __repr__(self):
        return self.name

    @property
    def certificate(self):
        return self.folder.identity.certificate

    def accepted(self):
        return self.core.accepted()

    def connected(self, number, other):
        self.core.connected(number, other.certificate, self.now)

    def received(self, number, frame):
        self.core.received(number, [frame], self.now)

    def closed(self, number, reason):
        self.core.closed(number, reason, self.now)

    def leave(self):
        self.leaving = True
        self.core.leave(self.now)

    def read_again(self):
        self.reading = True

    def poll(self):
        while self.alive and (due := self.core.poll(self.now)):
            for effect in due:
                self._carry_out(effect)
        if self.alive and self.reading and self._readable:
            topic, _ = self._readable.popitem()
            while self.core.inbox.take(topic):
                pass
            self.poll()
        self.wake_at(self.core.wake_at)

    def _carry_out(self, effect):
        match effect:
            case effects.Write(number, frame) if number in self.ends:
                self.world.record(frame)
                for each in self.mischief(frame) if self.mischief and is_packet(frame) else [frame]:
                    self.ends[number].write(each)
            case effects.Close(number, drain) if number in self.ends:
                self.ends.pop(number).close(drain=drain)
            case effects.Dial(number, address) if self.alive:
                self.world.network.dial(self, number, address)
            case effects.SaveIdentity(identity):
                self.folder.identity = identity
            case effects.SaveAssignment(signed):
                self._unsaved = signed
                self.later(self.world.rng.expovariate(20), self._save)
            case effects.Ready():
                self.ready = True
            case effects.Readable(topic):
                self._readable[topic] = None
            case effects.Settled(tickets, outcome):
                for ticket in tickets:
                    self.world.ledger.settled(ticket, outcome)
            case effects.Stopped(error):
                demand(error is None, f"{self}: {error}")
                self._save()
                self.kill()

    def _save(self):
        self.folder.assignment = self._unsaved

    def _watch_inbox(self):
        put = self.core.inbox.put

        def watched(topic, src, payloads):
            for payload in payloads:
                self.world.ledger.arrived(self, topic, src, payload)
            put(topic, src, payloads)
            if self.on_arrival:
                self.on_arrival()

        self.core.inbox.put = watched

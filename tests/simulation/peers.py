"""The production peer core, in a shell of virtual sockets, timers and disk."""

from dataclasses import dataclass, field
from math import inf
from random import Random

from cacd_node import limits
from cacd_node.core import effects
from cacd_node.core.control.membership import JoinRequest
from cacd_node.core.peer import Peer
from cacd_node.core.route.replicas import COORDINATOR
from cacd_node.errors import Code
from cacd_node.trust.identity import Identity
from cacd_node.wire import packet as wire
from cacd_node.wire.durable import is_durable
from cacd_node.wire.envelopes import CANCELS, service_of
from cacd_node.wire.features import ALL_FEATURES, Feature
from cacd_node.wire.names import Address
from cacd_node.wire.packet import is_packet
from cacd_node.wire.policy import resource_of
from tests.simulation.clock import Process
from tests.simulation.durable import Disk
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
    policy: bytes | None = None
    disk: Disk = field(default_factory=Disk)
    quota: int = limits.QUEUE_QUOTA
    zone: str | None = None
    relay: bool = True
    is_upgraded: bool = False  # it was once refused for its release


class PeerProcess(Process):
    def __init__(self, world, folder):
        super().__init__(world, folder.host)
        self.folder, self.name = folder, folder.name
        self.ready = self.leaving = False
        self.reading = True
        self.mischief = self.on_arrival = self.on_commit = self.server = None
        self.streams = {}  # the programs' ends, by the core's id
        self.is_old = world.rng.random() < world.old_share and not folder.is_upgraded
        self.has_disk = not (self.is_old or folder.ephemeral)
        self._commit = None
        self.tags_seen = {}  # on the latest message of each sender
        self._readable = {}
        self._unsaved = None
        self.port = port = world.rng.choice(PORTS)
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
            saved_policy=None if self.is_old else folder.policy,
            features=0 if self.is_old else ALL_FEATURES & ~(Feature.DURABLE * folder.ephemeral),
            has_queue_file=self.has_disk and folder.disk.exists,
            queue_quota=folder.quota,
            zone=folder.zone,
            relay=folder.relay,
        )
        self.core = Peer(join, self.now, Random(world.rng.getrandbits(64)))
        self._watch_inbox()
        if self.is_old:
            self._watch_for_features()
        world.network.listeners[Address(self.host, port)] = self
        self.poll()

    def __repr__(self):
        return self.name

    @property
    def certificate(self):
        return self.folder.identity.certificate

    def accepted(self):
        return self.core.new_id()

    def connected(self, number, other):
        if not self.is_old:
            own = self.world.network.geography.own(self.host)
            self.core.listens_at((Address(own, self.port),))
        self.core.connected(number, other.certificate, self.now)

    def received(self, number, frame):
        if self.is_old and is_packet(frame) and not self.world.betrayed:
            packet = wire.decode(frame)
            demand(frame[0] < 0xA0, f"{self} lacks the feature of flows")
            if packet.kind == wire.BOUNCE:
                reason = wire.decode_body(wire.Bounce, packet.body).reason
                demand(reason in wire.BOUNCE_TEXTS.values(), f"{self} lacks the feature of codes")
        self.core.received(number, [frame], self.now)

    def drained(self, number):
        self.core.drained(number, self.now)

    def closed(self, number, reason):
        self.core.closed(number, reason, self.now)

    def do(self, work, *arguments):
        if self.running:
            self.core.set_time(self.now)
        super().do(work, *arguments)

    def open_stream(self, dst, topic):
        self.core.streams.open(stream := self.core.new_id(), dst, topic, inf, False)
        return stream

    def leave(self):
        self.leaving = True
        self.core.leave(self.now)

    def kill(self, *, silently=False):
        """A commit that was under way has either happened or not, and nobody was told."""
        if self.alive and self._commit and self.world.rng.random() < 0.5:
            self.folder.disk.commit(*self._commit, self.world.clock.now)
        if self.alive and silently:
            self.folder.disk.cut_power()
        super().kill(silently=silently)

    def _committed(self):
        commit, self._commit, wall = self._commit, None, self.world.clock.now
        self.core.committed(self.folder.disk.commit(*commit, wall), wall, self.now)
        if self.on_commit:
            self.on_commit()

    def read_again(self):
        self.reading = True

    def poll(self):
        while self.alive and (due := self.core.poll(self.now)):
            for effect in due:
                self._carry_out(effect)
        if self.alive and self.reading and self._readable:
            self._read(self._readable.popitem()[0])
            self.poll()
        if self.alive and self.reading and (topics := [*self.core.inbox.refills]):
            for topic in topics:  # A reader that waits draws messages from the disk.
                self.core.inbox.start_waiting(topic)
                self.core.inbox.stop_waiting(topic)
            if self.core.has_work:
                self.later(0.001, lambda: None)
        self.wake_at(self.core.wake_at)

    def _read(self, topic):
        is_for_service = service_of(topic)
        while (self.server or not is_for_service) and (arrival := self.core.inbox.take(topic)):
            if is_for_service:
                self.server.take(*arrival[:3])
            elif is_durable(arrival[1]):
                self.world.parcels.read(self, topic, *arrival[:2])
            elif arrival[2] is not None:
                self.world.ledger.serve(self, *arrival[:3])

    def _carry_out(self, effect):
        match effect:
            case effects.Drain(number, burst) if number in self.ends:
                self.ends[number].when_drained(burst, self.drained)
            case effects.Write(number, head, tail) if number in self.ends:
                self.world.record(frame := head + tail)
                for each in self.mischief(frame) if self.mischief and is_packet(frame) else [frame]:
                    self.ends[number].write(each)
            case effects.Close(number, drain) if number in self.ends:
                self.ends.pop(number).close(drain=drain)
            case effects.Dial(number, address, _, punch) if self.alive:
                network = self.world.network
                (network.punch if punch else network.dial)(self, number, address)
            case effects.SaveIdentity(identity):
                self.folder.identity = identity
            case effects.SaveAssignment(signed):
                self._unsaved = signed
                self.later(self.world.rng.expovariate(20), self._save)
            case effects.SavePolicy(signed):
                self.folder.policy = signed
            case effects.Stopped(error):
                self._stopped(error)
            case _:
                self._tell_programs(effect)

    def _stopped(self, error):
        is_too_old = self.is_old and error is not None and error.code == Code.OLD_RELEASE
        demand(error is None or is_too_old, f"{self}: {error}")
        self._save()
        self.kill()
        if is_too_old:
            self.world.upgrade(self)

    def _tell_programs(self, effect):
        match effect:
            case effects.Ready():
                self.ready = True
            case effects.Commit():
                self._commit = effect
                self.later(self.world.rng.expovariate(50), self._committed)
            case effects.Readable(topic):
                self._readable[topic] = None
            case effects.Settled(tickets, outcome):
                for ticket in tickets:
                    ticket(outcome) if callable(ticket) else self.world.ledger.settled(
                        ticket, outcome
                    )
            case effects.StreamAccepted():
                self.world.policies.check_arrival(
                    self, effect.src, effect.tags, "topic", effect.topic
                )
                self.world.conversations.accepted(self, effect)
            case effects.StreamReceived(stream) | effects.StreamFailed(stream):
                self.streams[stream].carry_out(effect)

    def _save(self):
        self.folder.assignment = self._unsaved

    def _watch_inbox(self):
        put = self.core.inbox.put

        def watched(topic, src, payloads, deadlines, tags):
            if is_durable(payloads[0]):  # These come from the disk, with the tags that they had.
                put(topic, src, payloads, deadlines, tags)
                return
            self.tags_seen[src] = tags
            self.world.fleet.check_tags(src, tags)
            self.world.policies.check_arrival(self, src, tags, *resource_of(topic))
            for payload in () if service_of(topic) else payloads:
                self.world.ledger.arrived(self, topic, src, payload)
            put(topic, src, payloads, deadlines, tags)
            if self.on_arrival:
                self.on_arrival()

        self.core.inbox.put = watched

    def _watch_for_features(self):
        deliver = self.core._receiver._deliver

        def watched(channel, messages, deadlines):
            is_plain = not deadlines and channel.topic != CANCELS
            demand(is_plain, f"{self} lacks the feature of deadlines")
            deliver(channel, messages, deadlines)

        self.core._receiver._deliver = watched
        # It holds no offers, and knows nothing of the neighbours that hold none.
        forwarder, hand_up = self.core._forwarder, self.core._forwarder.deliver
        forwarder._holds_offers = lambda _: True
        forwarder.deliver = lambda it: it.kind in (wire.REGISTER, wire.DISCOVER) or hand_up(it)
        # It is no stand-in, and asks none.
        directory = self.core._directory
        directory.republisher._next_check._callback = lambda: None
        directory.deposits._is_coordinator_away = lambda: False
        directory._ask = lambda name, places, ask=directory._ask: ask(
            name, {replica: places[replica] for replica in places if replica < COORDINATOR}
        )

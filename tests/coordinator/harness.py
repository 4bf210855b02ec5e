"""The coordinator's core between fake peers, in virtual time."""

from datetime import UTC, datetime, timedelta
from hashlib import sha256
from itertools import count
from random import Random

from cacd_bootstrap import limits
from cacd_bootstrap.core.coordinator import Config, Coordinator
from cacd_bootstrap.core.effects import Close, Log, Send, StartReview
from cacd_bootstrap.core.saved import SavedToken
from cacd_bootstrap.planning.review import Decision, decide
from cacd_node.core.control.membership import completed
from cacd_node.overlay.layout import Layout
from cacd_node.trust.certificates import TrustAnchor, join_challenge, unverified
from cacd_node.trust.identity import Identity
from cacd_node.wire import control
from cacd_node.wire.documents import Assignment, Record
from cacd_node.wire.model import decode

TODAY = datetime(2026, 1, 1, tzinfo=UTC)
OPEN = Config(open_to_all=True)
LONGEST_STAGING = limits.LONGEST_SPREAD + limits.STAGING_LONGEST_WAIT


def join_message(greeting, name, *, seed=None, **fields):
    identity = Identity(sha256((seed or name).encode()).digest())
    challenge = join_challenge(
        TrustAnchor(greeting.authority).fingerprint, greeting.nonce, identity.session_key
    )
    defaults = {
        "any_suffix": False,
        "proof": identity.private_key.sign(challenge),
        "session_key": identity.session_key,
        "secret": b"",
        "certificate": b"",
        "incarnation": 1,
        "ephemeral": False,
        "host": None,
        "port": 7000,
    }
    return control.Join(name=name, key=identity.public_key, **defaults | fields)


class Peer:
    """One connection. It pulses every two seconds once it is welcome, unless it is frozen."""

    def __init__(self, world, connection):
        self.world = world
        self.connection = connection
        self.inbox = []
        self.closed = False
        self.frozen = False
        self.linked = []
        self.held = self.staged = None  # assignments, as a peer would choose among them
        self._last = b""

    def receive(self, message):
        """The inbox has each assignment whole."""
        if isinstance(message, control.Assign | control.Stage):
            self._last = signed = completed(message, self._last)
            message = message.model_copy(update={"assignment": signed})
        match message:
            case control.Assign(assignment=signed):
                self._install(unverified(Assignment, signed))
            case control.Stage(assignment=signed):
                self.staged = unverified(Assignment, signed)
            case control.Switch(epoch=epoch):
                assert self.staged.epoch == epoch
                self._install(self.staged)
        self.inbox.append(message)

    def _install(self, assignment):
        assert self.held is None or assignment.epoch > self.held.epoch
        self.held = assignment

    def send(self, message):
        frame = message if isinstance(message, bytes) else message.encode()
        self.world.core.received(self.connection, frame, self.world.now, self.world.wall)
        self.world.drain()

    def pulse(self):
        self.send(control.Pulse(linked=self.linked))

    def answer_roll_call(self):
        self.send(control.Present(number=self.got(control.RollCall)[-1].number))

    def drop(self):
        self.closed = True
        self.world.core.disconnected(self.connection, "reset", self.world.now)
        self.world.drain()

    def got(self, kind):
        return [message for message in self.inbox if isinstance(message, kind)]

    def assignments(self, *, staged=False):
        messages = self.got(control.Stage if staged else control.Assign)
        return [self.world.open(Assignment, each.assignment) for each in messages]

    def confirm_staged(self):
        staged = self.world.open(Assignment, self.got(control.Stage)[-1].assignment)
        self.send(control.Staged(epoch=staged.epoch))

    @property
    def assignment(self):
        return self.assignments()[-1]

    @property
    def name(self):
        return self.got(control.Welcome)[0].name

    @property
    def refusal(self):
        (refusal,) = self.got(control.Refusal)
        assert self.closed
        return refusal


class World:
    def __init__(self, config=OPEN, store=None):
        self.now = 0.0
        self.days_skipped = 0
        self.store = store or {}
        self.sent = []
        self.logs = []
        self._ids = count(1)
        self._rng = Random(1)
        self.restart(config)

    def restart(self, config=None):
        self.config = config or self.config
        self.peers = {}
        self.plans = []
        self.core = Coordinator(dict(self.store), self.config, self._rng, self.now, self.wall)
        self._next_pulse = self.now + 2
        self.drain()

    def drain(self):
        effects = self.core.take_effects()
        self.store = {k: v for k, v in (self.store | effects.changes).items() if v is not None}
        for action in effects.actions:
            match action:
                case Send(connection, message) if not self.peers[connection].closed:
                    received = decode(control.FROM_COORDINATOR, message.encode())
                    self.peers[connection].receive(received)
                    self.sent.append(received)
                case Close(connection):
                    self.peers[connection].closed = True
                case StartReview(snapshot):
                    self.plans.append(snapshot.review())
                case Log(_, text):
                    self.logs.append(text)

    def run(self, seconds):
        end = self.now + seconds
        while (due := min(self.core.wake_at, self._next_pulse)) <= end:
            self.now = max(self.now, due)
            self.core.tick(self.now)
            self.drain()
            if self.now >= self._next_pulse:
                self._next_pulse = self.now + 2
                for peer in list(self.peers.values()):
                    if peer.got(control.Welcome) and not (peer.closed or peer.frozen):
                        peer.pulse()
        self.now = end

    def work_off(self):
        """Runs for as long as the backlog takes, which is no time in a small overlay."""
        self.drain()
        while self.core.has_backlog:
            self.run(limits.SLICE_INTERVAL)

    def connect(self, seen_at="192.0.2.1"):
        peer = Peer(self, next(self._ids))
        self.peers[peer.connection] = peer
        self.core.connected(peer.connection, seen_at)
        self.drain()
        return peer

    def join(self, name, **fields):
        peer = self.connect()
        peer.send(join_message(peer.inbox[0], name, **fields))
        return peer

    def populate(self, size, **fields):
        peers = {f"p{index}": self.join(f"p{index}", **fields) for index in range(size)}
        self.run(2)
        return peers

    def finish_plan(self, direct=()):
        """The first member gets the most, so the result is unlike any that splitting gives."""
        review = self.plans.pop()
        members, seed = sorted(review.layout.names), review.options.seed
        weights = [1 / rank for rank in range(1, len(members) + 1)]
        layout = Layout.from_weights(members, weights, seed)
        self.core.review_finished(Decision("replan", "a test", layout, list(direct)), self.now)
        self.work_off()
        return layout

    def decide(self, declared=None):
        """Answer the review that is due, if one is, as the planner's process would."""
        if not self.plans:
            return None
        decision = decide(self.plans.pop(), declared)
        self.core.review_finished(decision, self.now)
        self.work_off()
        return decision

    def stage(self, direct=()):
        self.core.replan(self.now)
        self.run(0)
        return self.finish_plan(direct)

    def confirm_staging(self):
        for peer in self.peers.values():
            if peer.got(control.Stage) and not peer.closed:
                peer.confirm_staged()
        self.run(0)

    def token(self, **terms):
        token = self.core.create_token(SavedToken(created=self.wall.timestamp(), **terms))
        self.drain()
        return token

    def record(self, name):
        return self.open(Record, self.core._epochs.record(name))

    def open(self, kind, signed):
        return self.core.authority.anchor.open(kind, signed)

    @property
    def wall(self):
        return TODAY + timedelta(self.days_skipped, self.now)

    @property
    def epoch(self):
        return self.core.overlay.head.epoch

    @property
    def topology(self):
        return self.core.overlay.topology

    @property
    def segments(self):
        return self.topology.layout.segments

    @property
    def states(self):
        return {peer.name: peer.state for peer in self.core.peers()}

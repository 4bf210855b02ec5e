"""The production coordinator core and planner, in a shell of virtual sockets, timers and disk."""

from datetime import UTC, datetime, timedelta
from itertools import count
from random import Random

from cacd_bootstrap.core.coordinator import Coordinator
from cacd_bootstrap.core.effects import Close, Log, Send, StartReview
from cacd_bootstrap.planning.review import decide
from cacd_node.trust.certificates import COORDINATOR_NAME
from cacd_node.trust.identity import SEED_BYTES
from tests.simulation.clock import Process

TODAY = datetime(2026, 1, 1, tzinfo=UTC)


class CoordinatorProcess(Process):
    def __init__(self, world):
        super().__init__(world, world.COORDINATOR.host)
        rng = Random(world.rng.getrandbits(64))
        self.core = Coordinator(dict(world.store), world.config, rng, self.now, self.wall)
        identity = self.core.authority.identity(COORDINATOR_NAME, rng.randbytes(SEED_BYTES), TODAY)
        self.certificate = identity.certificate
        self._numbers = count(1)
        self._committing = None
        world.network.listeners[world.COORDINATOR] = self
        self.poll()

    def __repr__(self):
        return "the coordinator"

    @property
    def wall(self):
        return TODAY + timedelta(seconds=self.world.clock.now)

    def accepted(self):
        return next(self._numbers)

    def connected(self, number, other):
        self.core.connected(number, self.world.network.geography.seen(other.host))

    def received(self, number, frame):
        self.core.received(number, frame, self.now, self.wall)

    def closed(self, number, reason):
        self.core.disconnected(number, reason, self.now)

    def replan(self):
        self.core.replan(self.now)

    def kill(self, *, silently=False):
        """A commit that was under way has either happened or not, and nobody was told."""
        if self._committing and self.world.rng.random() < 0.5:
            self._store(self._committing.changes)
        super().kill(silently=silently)

    def poll(self):
        if self._committing:
            return
        self.core.tick(self.now)
        self.world.note_members(self.core.overlay.places)
        effects = self.core.take_effects()
        if effects.changes:
            self._committing = effects
            self.later(self.world.rng.expovariate(30), self._committed)
        else:
            self._perform(effects.actions)
            self.wake_at(self.core.wake_at)

    def _committed(self):
        effects, self._committing = self._committing, None
        self._store(effects.changes)
        self._perform(effects.actions)

    def _store(self, changes):
        merged = self.world.store | changes
        self.world.store = {key: value for key, value in merged.items() if value is not None}

    def _perform(self, actions):
        for action in actions:
            match action:
                case Send(number, message) if number in self.ends:
                    self.world.record(frame := message.encode())
                    self.ends[number].write(frame)
                case Close(number) if number in self.ends:
                    self.ends.pop(number).close(drain=True)
                case StartReview(snapshot):
                    self.later(self.world.rng.uniform(0.05, 1.5), self._review, snapshot.review())
                case Log(_, text):
                    self.world.say(f"{self}: {text}")

    def _review(self, review):
        self.core.review_finished(decide(review, None), self.now)

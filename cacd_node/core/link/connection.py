"""One connection to another peer: what is written to it, and its round trip."""

from collections.abc import Hashable

from cacd_node import limits
from cacd_node.core.context import Context
from cacd_node.core.effects import Write
from cacd_node.core.link.health import Health
from cacd_node.core.link.queues import LinkQueue
from cacd_node.overlay.ring import Segment
from cacd_node.wire.control import Heartbeats, Ping
from cacd_node.wire.features import Feature
from cacd_node.wire.framing import HEARTBEAT


class Connection:
    def __init__(self, context: Context, number: int, name: str, key: bytes) -> None:
        self.id, self.name, self.key = number, name, key
        self.incarnation = 0
        self.features = 0  # that both ends have
        self.serial = 0  # zero until both have said Hello
        self.silent_ticks = 0
        self.head_start = 0  # ticks of silence that do not count, as its heartbeats are rare
        self.policy_told = self.policy_given = self.policy_offered = 0  # serials
        self.neighbourhood_told = b""
        self.beyond: dict[int, tuple[Segment, ...]] = {}  # by layout, as it has last told us
        self.round_trips: tuple[float, ...] = ()  # the latest
        self.queue = LinkQueue(context, number)
        self.health = Health()
        self._context = context
        self._idle_ticks = 0
        self._rests = False  # Our own heartbeats are rare.
        self._ticks_to_ping = limits.LINK_PING_TICKS

    @property
    def answers_pings(self) -> bool:
        return bool(self.features & Feature.ZONES)

    def send(self, frame: bytes, tail: bytes = b"", flow: Hashable = None) -> None:
        """A frame of no flow is urgent, and passes those that wait."""
        self._idle_ticks = 0
        if flow is None:
            self._context.effects.append(Write(self.id, frame))
        else:
            self.health.load += (size := len(frame) + len(tail))
            self.queue.put(flow, tuple.__new__(Write, (self.id, frame, tail)), size)

    def tick(self, *, may_rest: bool) -> None:
        self._idle_ticks += 1
        self._ticks_to_ping -= 1
        if not self._ticks_to_ping:
            self.ping()
        may_rest &= bool(self.features & Feature.SCALE)
        is_idle = self._idle_ticks >= limits.HEARTBEAT_TICKS + self._rests * limits.RESTING_TICKS
        if may_rest != self._rests and (is_idle or self._rests):
            self._rests = may_rest
            self.send(Heartbeats(are_rare=may_rest).encode())
        elif is_idle:
            self.send(HEARTBEAT)

    def ping(self) -> None:
        self._ticks_to_ping = limits.LINK_PING_TICKS
        if self.answers_pings:
            self.send(Ping(stamp=self._context.stamp).encode())

    def timed(self, stamp: int) -> None:
        if self.health.timed(stamp, round_trip := self._context.age_of(stamp)):
            return  # It was timed under load, so it says little about the distance.
        kept = (*self.round_trips, min(round_trip, limits.CONNECT_TIMEOUT))
        self.round_trips = kept[-limits.LINK_PINGS :]
        if len(kept) < limits.LINK_PINGS:
            self.ping()

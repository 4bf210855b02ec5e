"""The receiving ends of channels: each chunk goes to the inbox once, and in its turn."""

from dataclasses import dataclass, field
from math import inf

from cacd_node import limits
from cacd_node.core.acknowledging import Acknowledger
from cacd_node.core.context import Alarm, Context
from cacd_node.core.inbox import Inbox
from cacd_node.core.sessions import Origin, Sessions
from cacd_node.errors import ProtocolError
from cacd_node.wire import packet as wire
from cacd_node.wire.envelopes import INTERNAL_TOPICS
from cacd_node.wire.names import is_topic
from cacd_node.wire.packet import Accept, Ack, Data, Open, Reset

_LAST_SEQ = 1 << 62  # so that an acknowledgement can always name the next


@dataclass(slots=True, eq=False)
class _Inlet:
    number: int
    nonce: int
    src: str
    topic: str
    heard_at: float
    origin: Origin  # of the latest packet, for an acknowledgement that nobody asked for
    used: bool = False
    taken_at: float = -inf  # when a chunk last went to the inbox
    expected: int = 0
    held: dict[int, Data] = field(default_factory=dict)  # early, or waiting for room
    assembly: bytearray = field(default_factory=bytearray)  # the pieces of a large message
    assembly_total: int = 0


class Receiver:
    def __init__(self, context: Context, sessions: Sessions, inbox: Inbox) -> None:
        self.accepting = True
        # Since this moment, nothing was taken on a channel that is now forgotten.
        self.horizon = context.now
        self._context = context
        self._sessions = sessions
        self._inbox = inbox
        self._inlets: dict[int, _Inlet] = {}  # by number, the least recently heard first
        self._siblings: dict[tuple[str, str], list[_Inlet]] = {}  # oldest first
        self._stalled: dict[_Inlet, None] = {}
        self._resume_is_due = False
        self.acknowledger = Acknowledger(context, self._acknowledge)
        self._held_bytes = self._assembly_bytes = 0
        self._sweeper = Alarm(context, self._sweep)
        self._sweeper.after(limits.STALE_ASSEMBLY)
        inbox.on_room = self._room_made
        sessions.handle(wire.OPEN, Open, self._opened)
        sessions.handle(wire.DATA, Data, self._received)

    def __len__(self) -> int:
        return len(self._inlets)

    def _opened(self, origin: Origin, request: Open) -> None:
        src, topic = origin.src, request.topic
        if not is_topic(topic) and topic not in INTERNAL_TOPICS:
            raise ProtocolError("a channel with a bad topic")
        if not self.accepting:
            return
        siblings = self._siblings.get((src, topic), [])
        inlet = next((each for each in siblings if each.nonce == request.nonce), None)
        if inlet is None:
            if len(self._inlets) >= limits.MAX_RECEIVING_CHANNELS:
                self._forget(next(iter(self._inlets.values())))
            number = self._context.rng.getrandbits(63)
            inlet = _Inlet(number, request.nonce, src, topic, self._context.now, origin)
            self._inlets[number] = inlet
            self._siblings.setdefault((src, topic), []).append(inlet)
        accept = Accept(request.nonce, topic, inlet.number, request.stamp)
        self._sessions.reply(origin, wire.ACCEPT, accept)

    def _received(self, origin: Origin, data: Data) -> None:
        _check(data)
        inlet = self._inlets.get(data.channel)
        if inlet is None:
            memory = float(self._context.now - self.horizon)
            self._sessions.reply(origin, wire.RESET, Reset(data.channel, data.topic, memory))
            return
        if (inlet.src, inlet.topic) != (origin.src, data.topic):
            raise ProtocolError("a chunk on another's channel")
        if not self.accepting and data.seq >= inlet.expected:
            return
        self._touch(inlet, origin)
        if data.floor > inlet.expected:
            self._skip_to(inlet, data.floor)
        if data.seq < inlet.expected or data.seq in inlet.held:
            self._context.counters["dropped_duplicate"] += 1
        elif data.seq > inlet.expected or not self._consume(inlet, data):
            self._hold(inlet, data)
        elif not inlet.held:
            self.acknowledger.owe(inlet, data)
            return
        self._drain(inlet)
        self._acknowledge(inlet, data.stamp, data.seq if data.seq in inlet.held else -1)

    def _touch(self, inlet: _Inlet, origin: Origin) -> None:
        inlet.heard_at, inlet.origin = self._context.now, origin
        self._inlets[inlet.number] = self._inlets.pop(inlet.number)
        if not inlet.used:
            # Stragglers of an earlier channel must not arrive after this one's messages. An Open
            # alone proves nothing, because it may be the straggler itself.
            inlet.used = True
            siblings = self._siblings[inlet.src, inlet.topic]
            for earlier in siblings[: siblings.index(inlet)]:
                # One process has given its channel up. Another key's may only be cut off.
                same_key = earlier.origin.session.key == origin.session.key
                self._remove(earlier) if same_key else self._forget(earlier)

    def _skip_to(self, inlet: _Inlet, floor: int) -> None:
        for seq in [seq for seq in inlet.held if seq < floor]:
            self._release(inlet, seq)
        self._end_assembly(inlet)
        self._stalled.pop(inlet, None)
        inlet.expected = floor

    def _hold(self, inlet: _Inlet, data: Data) -> None:
        if self._held_bytes < limits.HELD_TOTAL_BYTES:
            inlet.held[data.seq] = data
            self._held_bytes += _cost(data)
        else:
            self._context.counters["dropped_no_room"] += 1

    def _release(self, inlet: _Inlet, seq: int) -> None:
        self._held_bytes -= _cost(inlet.held.pop(seq))

    def _drain(self, inlet: _Inlet) -> None:
        while (data := inlet.held.get(inlet.expected)) and self._consume(inlet, data):
            self._release(inlet, data.seq)

    def _consume(self, inlet: _Inlet, data: Data) -> bool:
        """Take the chunk whose turn it is, unless there is no room."""
        if data.offset == 0:
            self._end_assembly(inlet)  # its sender gave up on that message
            if not self._has_room(inlet.topic, data.total):
                self._stalled[inlet] = None
                return False
            inlet.assembly_total = data.total
            self._assembly_bytes += data.total
        if not data.total:
            self._inbox.put(inlet.topic, inlet.src, data.parts)
        elif (data.total, data.offset) == (inlet.assembly_total, len(inlet.assembly)):
            inlet.assembly += data.parts[0]
            if len(inlet.assembly) == data.total:
                self._inbox.put(inlet.topic, inlet.src, [bytes(inlet.assembly)])
                self._end_assembly(inlet)
        self._stalled.pop(inlet, None)
        inlet.expected += 1
        inlet.taken_at = self._context.now
        return True

    def _has_room(self, topic: str, assembly_total: int) -> bool:
        fits = self._assembly_bytes + assembly_total <= limits.REASSEMBLY_TOTAL_BYTES
        return self.accepting and fits and self._inbox.has_room(topic, assembly_total)

    def _end_assembly(self, inlet: _Inlet) -> None:
        if inlet.assembly_total:
            self._assembly_bytes -= inlet.assembly_total
            inlet.assembly, inlet.assembly_total = bytearray(), 0
            self._room_made()

    def _acknowledge(self, inlet: _Inlet, stamp: int, kept: int = -1) -> None:
        self.acknowledger.forget(inlet)
        full = inlet in self._stalled
        ack = Ack(
            inlet.number, inlet.topic, inlet.expected, kept, stamp, len(inlet.origin.path), full
        )
        self._sessions.reply(inlet.origin, wire.ACK, ack)

    def _room_made(self) -> None:
        if self._stalled and not self._resume_is_due:
            self._resume_is_due = True
            self._context.soon(self._resume)

    def _resume(self) -> None:
        """A channel that stalls again goes to the back, so senders take turns."""
        self._resume_is_due = False
        for inlet in list(self._stalled):
            waiting = inlet.held.get(inlet.expected)
            if self._has_room(inlet.topic, waiting.total if waiting else 0):
                del self._stalled[inlet]
                self._drain(inlet)
                self._acknowledge(inlet, stamp=-1)

    def _sweep(self) -> None:
        self._sweeper.after(limits.STALE_ASSEMBLY)
        crowded = self._assembly_bytes + limits.MAX_MESSAGE > limits.REASSEMBLY_TOTAL_BYTES
        for inlet in list(self._inlets.values()):
            silence = self._context.now - inlet.heard_at
            if silence < limits.STALE_ASSEMBLY:
                break
            if silence > limits.RECEIVER_IDLE or (crowded and inlet.assembly_total):
                self._forget(inlet)

    def _forget(self, inlet: _Inlet) -> None:
        """Its sender may yet return, and must then learn what cannot be sent again."""
        self.horizon = max(self.horizon, inlet.taken_at)
        self._remove(inlet)

    def _remove(self, inlet: _Inlet) -> None:
        self._skip_to(inlet, max(inlet.held, default=0) + 1)
        self.acknowledger.forget(inlet)
        del self._inlets[inlet.number]
        siblings = self._siblings[inlet.src, inlet.topic]
        siblings.remove(inlet)
        if not siblings:
            del self._siblings[inlet.src, inlet.topic]


def _cost(data: Data) -> int:
    return sum(map(len, data.parts)) + limits.MESSAGE_OVERHEAD * len(data.parts)


def _check(data: Data) -> None:
    if set(map(type, data.parts)) != {bytes}:
        raise ProtocolError("a chunk without payloads")
    if not 0 <= data.floor <= data.seq < min(data.floor + limits.MAX_WINDOW_CHUNKS, _LAST_SEQ):
        raise ProtocolError("a chunk outside the window")
    if data.stamp >= _LAST_SEQ:
        raise ProtocolError("a stamp too large to echo")
    if data.total or data.offset:
        end = data.offset + len(data.parts[0])
        if not (len(data.parts) == 1 and 0 <= data.offset < end <= data.total):
            raise ProtocolError("a piece outside its message")
        if data.total > limits.MAX_MESSAGE:
            raise ProtocolError("a message over the limit")

"""Joins streams from other peers to the programs that listen, and notices when one has gone.

All streams with one peer share a channel, so they outlive relays and re-plans as messages do.
Their words have no deadline: a slow route is no failure, and only silence is.
"""

import asyncio
import secrets
from dataclasses import dataclass, field
from functools import partial
from math import inf
from typing import NamedTuple

from cacd_node import limits
from cacd_node.api.backend import OnStream, SendFrame, StreamEnd
from cacd_node.api.outbox import Batch, Outbox, Outcome
from cacd_node.clock import uptime
from cacd_node.errors import CacdError, DeliveryTimeout, ListenError, StreamRefused
from cacd_node.runtime.lines import Line
from cacd_node.wire import envelopes as words
from cacd_node.wire.names import quoted


class _Listening(NamedTuple):
    allow: frozenset[str] | None
    on_stream: OnStream
    ended: asyncio.Future[CacdError]


@dataclass(eq=False)
class _Trunk:
    """All that is shared with one peer."""

    lines: dict[int, Line] = field(default_factory=dict)
    flying: dict[Batch, Line] = field(default_factory=dict)
    silent_ticks: int = 0


class Switchboard:
    def __init__(self, outbox: Outbox) -> None:
        self._outbox = outbox
        self._loop = asyncio.get_running_loop()
        self._listening: dict[str, _Listening] = {}
        self._trunks: dict[str, _Trunk] = {}
        self._count = 0
        self._ticker: asyncio.TimerHandle | None = None

    def __len__(self) -> int:
        return self._count

    def listen(
        self, topic: str, allow: frozenset[str] | None, on_stream: OnStream
    ) -> asyncio.Future[CacdError]:
        self._listening = {key: it for key, it in self._listening.items() if not it.ended.done()}
        if topic in self._listening:
            raise ListenError(f"a program of this peer already listens on {quoted(topic)}")
        if len(self._listening) >= limits.MAX_LISTENERS:
            raise ListenError(f"this peer already listens on {limits.MAX_LISTENERS} topics")
        self._listening[topic] = _Listening(allow, on_stream, self._loop.create_future())
        return self._listening[topic].ended

    def dial(self, dst: str, topic: str, end: StreamEnd) -> SendFrame:
        if crowded := self._crowded(dst):
            raise StreamRefused(f"this peer {crowded}")
        line = self._add(dst, secrets.randbits(62) << 1)
        line.end = end
        line.send(words.OPEN, topic)
        return line.send_frame

    def received(self, src: str, message: bytes) -> None:
        number, serial, kind, value = words.unwrap_stream_frame(message)
        trunk = self._trunks.get(src)
        if line := trunk and trunk.lines.get(number):
            line.receive(serial, kind, value)
        elif kind == words.OPEN and number & 1:
            self._offered(src, number, value)
        elif kind in (words.ACCEPT, words.DATA, words.PING):
            self._turn_away(src, number, "it does not know the stream; has it restarted?")

    def close(self, error: CacdError) -> None:
        for listening in self._listening.values():
            if not listening.ended.done():
                listening.ended.set_result(error)
        for trunk in list(self._trunks.values()):
            for line in list(trunk.lines.values()):
                line.break_off("a peer has stopped")
        if self._ticker:
            self._ticker.cancel()

    def _offered(self, src: str, number: int, topic: str) -> None:
        listening = self._listening.get(topic)
        if listening is None or listening.ended.done():
            self._turn_away(src, number, f"nothing listens on {quoted(topic)}")
        elif listening.allow is not None and src not in listening.allow:
            self._turn_away(src, number, f"{quoted(topic)} is not open to {src}")
        elif crowded := self._crowded(src):
            self._turn_away(src, number, f"it {crowded}")
        else:
            line = self._add(src, number)
            line.send(words.ACCEPT, None)
            line.end = listening.on_stream(src, line.send_frame)

    def _crowded(self, peer: str) -> str | None:
        if self._count >= limits.MAX_STREAMS:
            return f"already has {limits.MAX_STREAMS} streams"
        trunk = self._trunks.get(peer)
        if trunk and len(trunk.lines) >= limits.MAX_STREAMS_WITH_ONE_PEER:
            return f"already has {limits.MAX_STREAMS_WITH_ONE_PEER} streams with that peer"
        if trunk and len(trunk.flying) >= 2 * limits.OUTBOX_MESSAGES:
            return "has too much waiting for that peer"
        return None

    def _turn_away(self, dst: str, number: int, reason: str) -> None:
        """Only if there is room. The other end asks again with each ping."""
        message = words.wrap_stream_frame(number ^ 1, 0, words.RESET, reason)
        deadline = uptime() + limits.SEND_TIMEOUT
        batch = Batch(dst, words.STREAMS, [message], deadline, lambda *_: None)
        if not self._outbox.submit(batch):
            self._outbox.cancel(batch)

    def _add(self, peer: str, number: int) -> Line:
        trunk = self._trunks.setdefault(peer, _Trunk())
        line = Line(peer, number, partial(self._transmit, trunk), partial(self._remove, trunk))
        trunk.lines[number] = line
        self._count += 1
        self._ticker = self._ticker or self._loop.call_later(limits.STREAM_TICK, self._tick)
        return line

    def _remove(self, trunk: _Trunk, line: Line) -> None:
        del trunk.lines[line.number]
        self._count -= 1

    def _transmit(self, trunk: _Trunk, line: Line, message: bytes) -> None:
        batch = Batch(line.peer, words.STREAMS, [message], inf, partial(self._settled, trunk))
        trunk.flying[batch] = line
        self._outbox.submit(batch)

    def _settled(self, trunk: _Trunk, batch: Batch, outcome: Outcome) -> None:
        line = trunk.flying.pop(batch)
        if isinstance(outcome, CacdError):
            line.lost(outcome)
        elif outcome:
            trunk.silent_ticks = 0
            line.acknowledged()

    def _tick(self) -> None:
        """Silence is counted in ticks, so a peer that was itself paused blames nobody."""
        for peer, trunk in list(self._trunks.items()):
            trunk.silent_ticks = trunk.silent_ticks + 1 if trunk.flying else 0
            if trunk.silent_ticks > limits.STREAM_DEAD_TICKS:
                self._give_up(peer, trunk)
            for line in trunk.lines.values():
                line.idle_ticks += 1
                if line.idle_ticks >= limits.STREAM_PING_TICKS and not line.unacknowledged:
                    line.send(words.PING, None)
            if not trunk.lines and not trunk.flying:
                del self._trunks[peer]
        self._ticker = None
        if self._trunks:
            self._ticker = self._loop.call_later(limits.STREAM_TICK, self._tick)

    def _give_up(self, peer: str, trunk: _Trunk) -> None:
        silence = limits.STREAM_DEAD_TICKS * limits.STREAM_TICK
        for line in list(trunk.lines.values()):
            line.lost(DeliveryTimeout(f"{peer} has not answered for {silence:g} s"))
        for batch in reversed(list(trunk.flying)):
            self._outbox.cancel(batch)

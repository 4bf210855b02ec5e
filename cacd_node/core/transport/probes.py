"""Probes: one packet there and back, for ping, trace and finding who holds a codeword.

Whoever claims a codeword is then probed by name, and its signed record decides.
"""

from dataclasses import dataclass
from typing import Any

from cacd_node import limits
from cacd_node.core.context import Alarm, Context
from cacd_node.core.control.views import Locator, Views
from cacd_node.core.effects import Settled
from cacd_node.core.route.directory import Directory
from cacd_node.core.route.forwarding import Forwarder
from cacd_node.core.transport.sessions import NoiseSessions, Origin
from cacd_node.errors import CacdError, DeliveryTimeout, ProtocolError, UnknownPeer
from cacd_node.overlay.ring import Codeword, Segment
from cacd_node.results import Trace
from cacd_node.wire import packet as wire
from cacd_node.wire.names import CODEWORD_PREFIX, is_name
from cacd_node.wire.packet import Claim, Echo, Packet, Probe, Reply, Seek


@dataclass(slots=True)
class _Pending:
    ticket: Any
    dst: str  # as it was asked for
    name: str  # empty until somebody claims the codeword
    deadline: float
    alarm: Alarm
    trouble: str = ""


class Probes:
    """The table holds one entry for each call in progress."""

    def __init__(
        self,
        context: Context,
        views: Views,
        forwarder: Forwarder,
        sessions: NoiseSessions,
        directory: Directory,
    ) -> None:
        self._context = context
        self._views = views
        self._forwarder = forwarder
        self._sessions = sessions
        self._directory = directory
        self._pending: dict[int, _Pending] = {}
        forwarder.handle(wire.SEEK, Seek, self._sought)
        forwarder.handle(wire.CLAIM, Claim, self._claimed)
        sessions.handle(wire.PROBE, Probe, self._probed)
        sessions.handle(wire.ECHO, Echo, self._echoed)

    def start(self, ticket: Any, dst: str, deadline: float) -> int:
        number = self._context.rng.getrandbits(63)
        alarm = Alarm(self._context, lambda: self._retry(number))
        name = "" if dst.startswith(CODEWORD_PREFIX) else dst
        self._pending[number] = _Pending(ticket, dst, name, deadline, alarm)
        self._send(number)
        return number

    def withdraw(self, number: int) -> None:
        if pending := self._pending.pop(number, None):
            pending.alarm.clear()

    def found(self, name: str) -> None:
        """Its record, or a session with it."""
        for number in self._to(name):
            if self._pending[number].trouble:
                self._send(number)

    def unknown(self, name: str) -> None:
        for number in self._to(name):
            self._settle(number, UnknownPeer(f"no peer is named {name}"))

    def bounced(self, name: str, reason: str) -> None:
        for number in self._to(name):
            self._pending[number].trouble = reason
            if name:
                self._directory.refresh(name)

    def _to(self, name: str) -> list[int]:
        return [number for number, pending in self._pending.items() if pending.name == name]

    def _retry(self, number: int) -> None:
        pending = self._pending[number]
        if self._context.now < pending.deadline:
            if pending.name:
                self._directory.refresh(pending.name)  # a handshake with an old key gets no answer
            self._send(number)
        else:
            cause = pending.trouble or "no answer"
            self._settle(number, DeliveryTimeout(f"timed out reaching {pending.dst}: {cause}"))

    def _send(self, number: int) -> None:
        pending = self._pending[number]
        pending.alarm.at(min(pending.deadline, self._context.now + limits.PROBE_INTERVAL))
        current = self._views.current
        if current and not pending.name:
            point = Codeword.parse(pending.dst.removeprefix(CODEWORD_PREFIX)).point
            self._forwarder.send(
                wire.SEEK, "", Locator(current.own.layout, Segment(point, 1)), Seek(number)
            )
        elif not (locator := self._directory.locate(pending.name)):
            pending.trouble = self._directory.excuse
        elif session := self._sessions.secure(pending.name, locator):
            self._sessions.send(session, wire.PROBE, locator, Probe(number, self._context.stamp))
        else:
            pending.trouble = pending.trouble or "no answer"

    def _sought(self, packet: Packet, seek: Seek) -> None:
        self._forwarder.reply(packet.path, wire.CLAIM, Claim(seek.number))

    def _claimed(self, reply: Reply, claim: Claim) -> None:
        pending = self._pending.get(claim.number)
        if pending and not pending.name and is_name(reply.src):
            pending.name = reply.src
            self._send(claim.number)

    def _probed(self, origin: Origin, probe: Probe) -> None:
        if current := self._views.current:
            path = [*origin.path, self._context.name]
            self._sessions.reply(origin, wire.ECHO, Echo(*probe, path, current.assignment.record))

    def _echoed(self, origin: Origin, echo: Echo) -> None:
        if not (echo.path and all(map(is_name, echo.path)) and echo.path[-1] == origin.src):
            raise ProtocolError("an echo without a path")
        self._directory.told(origin.src, echo.record)
        pending, locator = self._pending.get(echo.number), self._directory.locate(origin.src)
        if pending is None or pending.name != origin.src or locator is None:
            return
        codeword = str(locator.segment.codeword)
        if pending.dst in (origin.src, CODEWORD_PREFIX + codeword):
            self._settle(echo.number, Trace(echo.path, self._context.age_of(echo.stamp), codeword))
        else:
            self._settle(echo.number, UnknownPeer(f"no peer holds {pending.dst} now"))

    def _settle(self, number: int, outcome: Trace | CacdError) -> None:
        self._context.effects.append(Settled([self._pending[number].ticket], outcome))
        self.withdraw(number)

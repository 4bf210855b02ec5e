"""Probes: one packet there and back, for ping, trace and finding who holds a codeword."""

from dataclasses import dataclass
from typing import Any

from cacd_node import limits
from cacd_node.core.context import Alarm, Context
from cacd_node.core.directory import Directory
from cacd_node.core.effects import Settled
from cacd_node.core.forwarding import Forwarder
from cacd_node.core.views import Locator, Views
from cacd_node.errors import CacdError, DeliveryTimeout, ProtocolError, UnknownPeer
from cacd_node.overlay.ring import Codeword, Segment
from cacd_node.results import Trace
from cacd_node.wire import packet as wire
from cacd_node.wire.names import CODEWORD_PREFIX, is_name, printable
from cacd_node.wire.packet import Echo, Packet, Probe, Reply


@dataclass(slots=True)
class _Pending:
    ticket: Any
    dst: str
    deadline: float
    alarm: Alarm
    trouble: str = ""


class Probes:
    """The table holds one entry for each call in progress."""

    def __init__(
        self, context: Context, views: Views, forwarder: Forwarder, directory: Directory
    ) -> None:
        self._context = context
        self._views = views
        self._forwarder = forwarder
        self._directory = directory
        self._pending: dict[int, _Pending] = {}
        forwarder.handle(wire.PROBE, Probe, self._probed)
        forwarder.handle(wire.ECHO, Echo, self._echoed)

    def start(self, ticket: Any, dst: str, deadline: float) -> int:
        number = self._context.rng.getrandbits(63)
        alarm = Alarm(self._context, lambda: self._retry(number))
        self._pending[number] = _Pending(ticket, dst, deadline, alarm)
        self._send(number)
        return number

    def withdraw(self, number: int) -> None:
        if pending := self._pending.pop(number, None):
            pending.alarm.clear()

    def found(self, name: str) -> None:
        for number in self._to(name):
            if self._pending[number].trouble:
                self._send(number)

    def unknown(self, name: str) -> None:
        for number in self._to(name):
            self._settle(number, UnknownPeer(f"no peer is named {name}"))

    def bounced(self, name: str, reason: str) -> None:
        for number in self._to(name):
            self._pending[number].trouble = reason
            self._directory.refresh(name)

    def _to(self, name: str) -> list[int]:
        return [number for number, pending in self._pending.items() if pending.dst == name]

    def _retry(self, number: int) -> None:
        pending = self._pending[number]
        if self._context.now < pending.deadline:
            self._send(number)
        else:
            cause = pending.trouble or "no answer"
            self._settle(number, DeliveryTimeout(f"timed out reaching {pending.dst}: {cause}"))

    def _send(self, number: int) -> None:
        pending = self._pending[number]
        pending.alarm.at(min(pending.deadline, self._context.now + limits.PROBE_INTERVAL))
        name, locator = pending.dst, None
        if not name.startswith(CODEWORD_PREFIX):
            locator = self._directory.locate(name)
        elif self._views.current:
            point = Codeword.parse(name.removeprefix(CODEWORD_PREFIX)).point
            name, locator = "", Locator(self._views.current.own.layout, Segment(point, 1))
        if locator:
            self._forwarder.send(wire.PROBE, name, locator, Probe(number, self._context.stamp))
        else:
            pending.trouble = self._directory.excuse

    def _probed(self, packet: Packet, probe: Probe) -> None:
        if current := self._views.current:
            path, codeword = [*packet.path, self._context.name], current.own.segment.codeword
            self._forwarder.reply(packet.path, wire.ECHO, Echo(*probe, path, str(codeword)))

    def _echoed(self, _: Reply, echo: Echo) -> None:
        if not (echo.path and all(map(is_name, echo.path))):
            raise ProtocolError("an echo without a path")
        pending = self._pending.get(echo.number)
        if pending is None:
            return
        if pending.dst in (echo.path[-1], CODEWORD_PREFIX + echo.codeword):
            rtt = self._context.age_of(echo.stamp)
            self._settle(echo.number, Trace(echo.path, rtt, printable(echo.codeword)))
        else:
            self._settle(echo.number, UnknownPeer(f"no peer holds {pending.dst} now"))

    def _settle(self, number: int, outcome: Trace | CacdError) -> None:
        self._context.effects.append(Settled([self._pending[number].ticket], outcome))
        self.withdraw(number)

"""The records that this peer holds as a stand-in, for peers whose replicas are all down.

It holds them only while it hears nothing from the coordinator, who knows better.
"""

from collections.abc import Callable
from typing import NamedTuple

from cacd_node import limits
from cacd_node.core.context import Context
from cacd_node.core.control.membership import Membership
from cacd_node.core.control.revocations import RevokedKeys
from cacd_node.core.control.views import Views
from cacd_node.core.route.forwarding import Forwarder
from cacd_node.core.route.replicas import STAND_INS
from cacd_node.errors import ProtocolError
from cacd_node.overlay.directory import record_points
from cacd_node.wire import packet as wire
from cacd_node.wire.documents import Record
from cacd_node.wire.packet import Answer, Deposit, Lookup, Packet, Vacancy


class _Held(NamedTuple):
    signed: bytes
    key: bytes
    epoch: int


_NOTHING = _Held(b"", b"", -1)


class Deposits:
    def __init__(
        self,
        context: Context,
        views: Views,
        forwarder: Forwarder,
        membership: Membership,
        revoked: RevokedKeys,
        is_coordinator_away: Callable[[], bool],
    ) -> None:
        self._context = context
        self._views = views
        self._forwarder = forwarder
        self._membership = membership
        self._revoked = revoked
        self._is_coordinator_away = is_coordinator_away
        self._held: dict[str, _Held] = {}
        forwarder.handle(wire.DEPOSIT, Deposit, self._deposited)

    def __len__(self) -> int:
        return len(self._held)

    def clear(self) -> None:
        self._held.clear()

    def serve(self, packet: Packet, lookup: Lookup) -> None:
        held = self._held.get(lookup.name, _NOTHING)
        if lookup.name == self._forwarder.source(packet) and self._is_coordinator_away():
            vacancy = Vacancy(lookup.replica, lookup.cookie, held.epoch)
            self._forwarder.reply(packet.path, wire.VACANCY, vacancy)
        else:
            signed = b"" if held.key in self._revoked else held.signed
            self._forwarder.reply(packet.path, wire.ANSWER, Answer(*lookup, signed))

    def _deposited(self, _: Packet, deposit: Deposit) -> None:
        if len(deposit.record) > limits.MAX_RECORD:
            raise ProtocolError("a record over the limit")
        if not (self._views.current and self._is_coordinator_away()):
            return
        record = self._membership.open(Record, deposit.record)
        has_room = record.name in self._held or len(self._held) < limits.MAX_DEPOSITS
        if has_room and self._belongs_here(record) and self._is_latest(record):
            self._held[record.name] = _Held(deposit.record, record.key, record.epoch)

    def _belongs_here(self, record: Record) -> bool:
        """Otherwise any member could fill the table with the records that it has looked up."""
        assert self._views.current
        covers = self._views.current.own.segment.covers
        return any(map(covers, record_points(record.name, STAND_INS)))

    def _is_latest(self, record: Record) -> bool:
        assert self._views.current
        placed = self._views.current.placed.get(record.name, record)
        is_newer = record.epoch > self._held.get(record.name, _NOTHING).epoch
        return is_newer and placed.key == record.key and record.key not in self._revoked

"""Records for peers that got no answer from the overlay's directory."""

from cacd_bootstrap import limits
from cacd_bootstrap.core.effects import Outbox
from cacd_bootstrap.core.epochs import Epochs
from cacd_bootstrap.core.membership import ControlConnection, Membership
from cacd_bootstrap.core.presence import Presence
from cacd_node.wire.control import Found


class Lookups:
    """A question about a peer that is about to be placed is answered once it is.

    After a restore that may be any name, until the peers that the backup lacks have redialled.
    """

    def __init__(
        self, members: Membership, epochs: Epochs, presence: Presence, outbox: Outbox
    ) -> None:
        self.restore_sweeps = 0  # until these run out, an unknown name may be a running peer's
        self._members = members
        self._epochs = epochs
        self._presence = presence
        self._outbox = outbox
        self._waiting: dict[str, list[ControlConnection]] = {}

    def find(self, asker: ControlConnection, name: str) -> None:
        awaited = asker.awaited_records
        if not self._is_joining(name):
            self._send(asker, name)
        elif name not in awaited and len(awaited) < limits.MAX_WAITING_FINDS:
            awaited.add(name)
            self._waiting.setdefault(name, []).append(asker)

    def sweep(self) -> None:
        self.restore_sweeps = max(0, self.restore_sweeps - 1)

    def answer_waiting(self) -> None:
        """Answers the lookups of peers that have since been placed, or have gone."""
        for name in [name for name in self._waiting if not self._is_joining(name)]:
            for asker in self._waiting.pop(name):
                asker.awaited_records.remove(name)
                self._send(asker, name)

    def _is_joining(self, name: str) -> bool:
        member = self._members.get(name)
        expected = self.restore_sweeps or (member and member.control)
        return bool(expected) and name not in self._epochs.overlay.places

    def _send(self, asker: ControlConnection, name: str) -> None:
        if name in self._epochs.overlay.places:
            self._outbox.send(asker.id, Found(name=name, record=self._epochs.record(name)))
        else:
            self._outbox.send(asker.id, self._presence.found(name))

"""Tells every peer what overrules the records that it holds: revoked keys and changed tags."""

from datetime import datetime
from logging import INFO
from math import inf

from cacd_bootstrap import limits
from cacd_bootstrap.core.admission import Admission
from cacd_bootstrap.core.backlog import Backlog, Worklist, cost_of_sending
from cacd_bootstrap.core.effects import Outbox
from cacd_bootstrap.core.epochs import Epochs
from cacd_bootstrap.core.membership import Membership
from cacd_bootstrap.core.presence import Presence


class Overruling:
    def __init__(
        self,
        admission: Admission,
        members: Membership,
        epochs: Epochs,
        presence: Presence,
        backlog: Backlog,
        outbox: Outbox,
    ) -> None:
        self.due = inf
        self._sent_at = -inf
        self._admission = admission
        self._members = members
        self._epochs = epochs
        self._presence = presence
        self._outbox = outbox
        self._untold = Worklist(backlog, self._tell)

    def spread_tags(self, now: float, wall: datetime) -> None:
        """Records are signed anew, and the list of revocations overrules the copies of old ones."""
        names, self._admission.retagged = self._admission.retagged, {}
        for name, has_lost_any in names.items():
            binding, epoch = self._admission.bindings[name], self._epochs.retag(name, now)
            self._admission.revoked.retag(binding, epoch, wall, has_lost_any=has_lost_any)
            self._outbox.log(
                INFO, f"the tags of {name} are now: {', '.join(binding.tags) or 'none'}"
            )
        if names:
            self._presence.review(names)
            self.due = max(now, self._sent_at + limits.RETAG_PAUSE)

    def send(self, now: float) -> None:
        self.due, self._sent_at = inf, now
        self._untold.add(self._members)

    def _tell(self, name: str) -> int:
        member, message = self._members.get(name), self._admission.revoked.message
        if not (member and member.control and message):
            return 1
        self._outbox.send(member.control.id, message)
        return cost_of_sending(message.revocations)

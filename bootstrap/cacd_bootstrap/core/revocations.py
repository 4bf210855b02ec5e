"""The keys that may never come back."""

from datetime import datetime

from cacd_bootstrap.core.authority import Authority
from cacd_bootstrap.core.effects import Outbox
from cacd_bootstrap.core.saved import Binding, SavedRevocations
from cacd_node.errors import CacdError
from cacd_node.limits import MAX_REVOKED
from cacd_node.wire.control import Revoke
from cacd_node.wire.documents import Revocations


class Revoked:
    def __init__(self, saved: SavedRevocations, authority: Authority, outbox: Outbox) -> None:
        self._authority = authority
        self._outbox = outbox
        self._adopt(saved)

    def __contains__(self, key: bytes) -> bool:
        return key in self._keys

    def add(self, binding: Binding, wall: datetime) -> None:
        old = self._list
        if binding.key in self:
            return
        if len(old.keys) >= 2 * MAX_REVOKED:
            raise CacdError(f"an overlay can revoke {MAX_REVOKED:,} peers, and this one has")
        # The serial follows the clock, so that it still rises after a restore.
        serial = max(old.serial + 1, int(wall.timestamp()))
        self._adopt(old.updated(serial=serial, keys=[*old.keys, binding.key, binding.session_key]))
        self._outbox.save("revoked", self._list.encode())

    def _adopt(self, saved: SavedRevocations) -> None:
        self._list, self._keys = saved, set(saved.keys)
        known = Revocations(serial=saved.serial, keys=saved.keys)  # unknown fields are not signed
        self.message = Revoke(revocations=self._authority.sign(known)) if self._keys else None

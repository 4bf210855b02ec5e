"""The count of what was sent and what the receivers got. It holds only messages under way."""

from dataclasses import dataclass, field
from typing import Any

from cacd_node.errors import CacdError


@dataclass
class Ledger:
    sent: int = 0
    delivered: int = 0
    duplicates: int = 0
    misdelivered: int = 0  # at the wrong peer, under the wrong sender's name, or altered
    acknowledged: int = 0
    first_error: str | None = None
    _hops: int = 0
    _under_way: dict[int, tuple[str, str]] = field(default_factory=dict)

    def issue(self, src: str, dst: str) -> list[Any]:
        """The payload of a new message."""
        serial = self.sent
        self.sent += 1
        self._under_way[serial] = (src, dst)
        return [serial, src, dst]

    def received(self, receiver: str, sender: str, payload: Any) -> None:
        match payload:
            case [int(serial), src, dst] if (src, dst) == (sender, receiver):
                if self._under_way.get(serial) == (src, dst):
                    del self._under_way[serial]
                    self.delivered += 1
                    return
                if 0 <= serial < self.sent and serial not in self._under_way:
                    self.duplicates += 1
                    return
        self.misdelivered += 1

    def confirmed(self, hops: int) -> None:
        self.acknowledged += 1
        self._hops += hops

    def failed(self, src: str, error: CacdError) -> None:
        self.first_error = self.first_error or f"at {src}: {error}"

    @property
    def mean_hops(self) -> float | None:
        return self._hops / self.acknowledged if self.acknowledged else None

    def verdict(self) -> str | None:
        """What went wrong, if anything did."""
        counts = {
            "lost": self.sent - self.delivered,
            "duplicated": self.duplicates,
            "misdelivered": self.misdelivered,
            "not acknowledged": self.sent - self.acknowledged,
        }
        faults = ", ".join(f"{count:,} {fault}" for fault, count in counts.items() if count)
        if not faults:
            return None
        cause = f"; the first error was {self.first_error}" if self.first_error else ""
        return f"of {self.sent:,} messages, {faults}{cause}"

"""The count of what was sent and what the receivers got. It holds only messages under way."""

from collections.abc import Iterable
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
    killed: set[str] = field(default_factory=set)
    # These three are no part of `sent`.
    interrupted: int = 0  # under way to or from a peer when it was killed
    sent_to_killed: int = 0
    raised_for_killed: int = 0
    _issued: int = 0
    _receipts: int = 0
    _hops: int = 0
    _unread: dict[int, tuple[str, str]] = field(default_factory=dict)
    _unanswered: dict[int, tuple[str, str]] = field(default_factory=dict)
    _failed: set[int] = field(default_factory=set)  # these stay failed after a later kill

    def issue(self, src: str, dst: str) -> list[Any]:
        """The payload of a new message between living peers."""
        serial = self._issued
        self._issued += 1
        self.sent += 1
        self._unread[serial] = self._unanswered[serial] = (src, dst)
        return [serial, src, dst]

    def received(self, receiver: str, sender: str, payload: Any) -> None:
        match payload:
            case [int(serial), src, dst] if (src, dst) == (sender, receiver):
                if self._unread.get(serial) == (src, dst):
                    del self._unread[serial]
                    self.delivered += self.survive(src, dst)
                    return
                if 0 <= serial < self._issued and serial not in self._unread:
                    self.duplicates += 1
                    return
        self.misdelivered += 1

    def confirmed(self, payload: list[Any], hops: int) -> None:
        self.acknowledged += self.survive(*self._unanswered.pop(payload[0]))
        self._receipts += 1
        self._hops += hops

    def failed(self, payload: list[Any], error: CacdError) -> None:
        src, dst = self._unanswered.pop(payload[0])
        if self.survive(src, dst):
            self._failed.add(payload[0])
            self.first_error = self.first_error or f"at {src}: {error}"

    def write_off(self, killed: Iterable[str]) -> None:
        """Call this once. A message to or from a killed peer may arrive once or never."""
        self.killed = set(killed)
        for serial, pair in (self._unread | self._unanswered).items():
            if not self.survive(*pair) and serial not in self._failed:
                self.interrupted += 1
                self.sent -= 1
                self.delivered -= serial not in self._unread
                self.acknowledged -= serial not in self._unanswered

    def tried_killed(self, *, raised: bool) -> None:
        self.sent_to_killed += 1
        self.raised_for_killed += raised

    def survive(self, *names: str) -> bool:
        return self.killed.isdisjoint(names)

    @property
    def mean_hops(self) -> float | None:
        return self._hops / self._receipts if self._receipts else None

    def verdict(self) -> str | None:
        counts = {
            "lost": self.sent - self.delivered,
            "duplicated": self.duplicates,
            "misdelivered": self.misdelivered,
            "not acknowledged": self.sent - self.acknowledged,
            "acknowledged for a killed peer": self.sent_to_killed - self.raised_for_killed,
        }
        faults = ", ".join(f"{count:,} {fault}" for fault, count in counts.items() if count)
        if not faults:
            return None
        cause = f"; the first error was {self.first_error}" if self.first_error else ""
        return f"of {self.sent:,} messages, {faults}{cause}"

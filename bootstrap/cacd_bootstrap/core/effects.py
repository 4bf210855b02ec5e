"""What the core asks of the shell around it."""

from dataclasses import dataclass, field
from typing import NamedTuple

from cacd_bootstrap.planning.snapshot import Snapshot
from cacd_node.wire.control import FromCoordinator


class Send(NamedTuple):
    connection: int
    message: FromCoordinator


class Close(NamedTuple):
    """Earlier sends go out first. The core has already forgotten the connection."""

    connection: int


class StartReview(NamedTuple):
    """Answer with `review_finished` or `review_failed`."""

    snapshot: Snapshot


class Log(NamedTuple):
    level: int
    text: str


Action = Send | Close | StartReview | Log


@dataclass
class Effects:
    """`changes` must be durable, all or none of them, before the first of `actions` is done."""

    changes: dict[str, bytes | None] = field(default_factory=dict)  # None deletes the key
    actions: list[Action] = field(default_factory=list)


class Outbox:
    def __init__(self) -> None:
        self._effects = Effects()

    def save(self, key: str, value: bytes | None) -> None:
        self._effects.changes[key] = value

    def save_all(self, changes: dict[str, bytes | None]) -> None:
        """This takes `changes` over, since a copy of a large one would hold the loop."""
        earlier, self._effects.changes = self._effects.changes, changes
        changes |= {key: value for key, value in earlier.items() if key not in changes}

    def do(self, action: Action) -> None:
        self._effects.actions.append(action)

    def send(self, connection: int, message: FromCoordinator) -> None:
        self.do(Send(connection, message))

    def log(self, level: int, text: str) -> None:
        self.do(Log(level, text))

    def take(self) -> Effects:
        effects, self._effects = self._effects, Effects()
        return effects

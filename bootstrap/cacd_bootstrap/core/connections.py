"""The control connections, from the greeting on, and how long each has been silent."""

from collections.abc import Iterator
from dataclasses import dataclass

from cacd_bootstrap import limits


@dataclass
class Connection:
    id: int
    host: str  # as we see it
    nonce: bytes
    name: str | None = None  # set by the welcome
    deadline: int = 0  # the sweep at which it has been silent for too long
    check: int = 0  # the sweep that next looks at it


class ConnectionTable:
    def __init__(self) -> None:
        self._all: dict[int, Connection] = {}
        self._strangers: dict[int, Connection] = {}  # not welcomed yet, oldest first
        self._sweeps = 0
        self._checks: dict[int, dict[int, Connection]] = {}  # a timing wheel

    def get(self, connection_id: int) -> Connection | None:
        return self._all.get(connection_id)

    def add(self, connection: Connection) -> None:
        self._all[connection.id] = self._strangers[connection.id] = connection
        self.expect(connection, limits.JOIN_SWEEPS)

    def welcome(self, connection: Connection, name: str) -> None:
        connection.name = name
        self.expect(connection, limits.SILENT_SWEEPS)
        del self._strangers[connection.id]

    def remove(self, connection: Connection) -> None:
        del self._all[connection.id]
        self._strangers.pop(connection.id, None)
        self._checks.get(connection.check, {}).pop(connection.id, None)

    def surplus(self) -> Connection | None:
        """Returns the oldest connection that has not joined, if there are too many."""
        crowded = len(self._strangers) > limits.MAX_PENDING_JOINS
        return next(iter(self._strangers.values())) if crowded else None

    def heard(self, connection: Connection) -> None:
        connection.deadline = max(connection.deadline, self._sweeps + limits.SILENT_SWEEPS + 1)

    def expect(self, connection: Connection, sweeps: int) -> None:
        """It may now be silent for that long."""
        connection.deadline = self._sweeps + sweeps + 1
        if not self._sweeps < connection.check <= connection.deadline:
            self._check_at_deadline(connection)

    def _check_at_deadline(self, connection: Connection) -> None:
        self._checks.get(connection.check, {}).pop(connection.id, None)
        connection.check = connection.deadline
        self._checks.setdefault(connection.check, {})[connection.id] = connection

    def sweep(self) -> Iterator[Connection]:
        """Yields the connections that have been silent for too long."""
        self._sweeps += 1
        for connection in self._checks.pop(self._sweeps, {}).values():
            if connection.id not in self._all:
                continue
            if connection.deadline > self._sweeps:
                self._check_at_deadline(connection)
            else:
                yield connection

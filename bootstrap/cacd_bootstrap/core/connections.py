"""The control connections, from the greeting on, and how long each has been silent."""

from dataclasses import dataclass

from cacd_bootstrap import limits


@dataclass
class Connection:
    id: int
    host: str  # as we see it
    nonce: bytes
    name: str | None = None  # set by the welcome
    silent_sweeps: int = 0


class ConnectionTable:
    def __init__(self) -> None:
        self._all: dict[int, Connection] = {}
        self._strangers: dict[int, Connection] = {}  # not welcomed yet, oldest first

    def get(self, connection_id: int) -> Connection | None:
        return self._all.get(connection_id)

    def add(self, connection: Connection) -> None:
        self._all[connection.id] = self._strangers[connection.id] = connection

    def welcome(self, connection: Connection, name: str) -> None:
        connection.name = name
        connection.silent_sweeps = 0
        del self._strangers[connection.id]

    def remove(self, connection: Connection) -> None:
        del self._all[connection.id]
        self._strangers.pop(connection.id, None)

    def surplus(self) -> Connection | None:
        """Returns the oldest connection that has not joined, if there are too many."""
        crowded = len(self._strangers) > limits.MAX_PENDING_JOINS
        return next(iter(self._strangers.values())) if crowded else None

    def sweep(self) -> list[Connection]:
        """Returns the connections that have been silent for too long."""
        for connection in self._all.values():
            connection.silent_sweeps += 1
        return [
            connection
            for connection in self._all.values()
            if connection.silent_sweeps
            > (limits.SILENT_SWEEPS if connection.name else limits.JOIN_SWEEPS)
        ]

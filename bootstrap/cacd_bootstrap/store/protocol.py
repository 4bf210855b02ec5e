"""What the coordinator needs of a store."""

from collections.abc import Mapping
from typing import Protocol


class Store(Protocol):
    """Calls block, come from any thread but one at a time, and raise StateError.

    `str(store)` says where it is, for error messages.
    """

    def load(self) -> dict[str, bytes]:
        """Every key and value."""

    def commit(self, changes: Mapping[str, bytes | None]) -> None:
        """Make all of `changes` durable, or none of them. None deletes a key."""

    def close(self) -> None: ...

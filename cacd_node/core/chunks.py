"""Cuts a channel's messages into chunks: many small ones together, a large one in pieces."""

from collections import deque
from dataclasses import dataclass
from math import inf
from typing import Any

from cacd_node import limits

_PART_HEADER = 3  # msgpack's, for bytes


@dataclass(slots=True, eq=False)
class Outgoing:
    ticket: Any
    payload: bytes
    deadline: float
    sent_at: float = inf  # when its last byte first left; before that it cannot have arrived
    settled: bool = False


@dataclass(slots=True, eq=False)
class Chunk:
    messages: list[Outgoing]
    parts: list[bytes]
    size: int
    total: int = 0  # of the message that this is a piece of
    offset: int = 0
    stamp: int = 0  # of its latest transmission
    in_network: bool = False
    kept: bool = False  # the receiver holds it, but it is not in the inbox yet

    @property
    def completes(self) -> bool:
        return not self.total or self.offset + self.size == self.total

    @property
    def abandoned(self) -> bool:
        return all(message.settled for message in self.messages)


class Backlog:
    """The messages that are not in chunks yet."""

    def __init__(self) -> None:
        self.messages: deque[Outgoing] = deque()
        self._offset = 0  # into the first message

    def discard_settled(self) -> None:
        if self.messages and self.messages[0].settled:
            self._offset = 0
        self.messages = deque(message for message in self.messages if not message.settled)

    def restart(self, messages: list[Outgoing]) -> None:
        self.messages, self._offset = deque(messages), 0

    def cut(self) -> Chunk | None:
        messages = self.messages
        while messages and messages[0].settled:
            messages.popleft()
            self._offset = 0
        if not messages:
            return None
        if len(messages[0].payload) + _PART_HEADER > limits.CHUNK_BYTES:
            return self._piece(messages[0])
        taken: list[Outgoing] = []
        size = 0
        while messages and len(taken) < limits.MAX_PACKET_ITEMS:
            larger = size + len(messages[0].payload) + _PART_HEADER
            if larger > limits.CHUNK_BYTES:
                break
            message = messages.popleft()
            if not message.settled:
                taken.append(message)
                size = larger
        return Chunk(taken, [message.payload for message in taken], size)

    def _piece(self, message: Outgoing) -> Chunk:
        piece = message.payload[self._offset : self._offset + limits.CHUNK_BYTES]
        chunk = Chunk([message], [piece], len(piece), len(message.payload), self._offset)
        self._offset += len(piece)
        if chunk.completes:
            self.messages.popleft()
            self._offset = 0
        return chunk

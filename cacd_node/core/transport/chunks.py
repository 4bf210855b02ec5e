"""Cuts a channel's messages into chunks: many small ones together, a large one in pieces."""

from collections import deque
from dataclasses import dataclass, field
from math import inf
from typing import Any

from cacd_node import limits

_PART_HEADER = 3  # msgpack's, for bytes


@dataclass(slots=True, eq=False)
class Outgoing:
    """One message, or several small ones that always share a chunk."""

    ticket: Any  # None: nobody waits for the outcome
    payloads: list[bytes]
    deadline: float
    request: int = 0  # its number, if it is a request
    size: int = field(init=False)  # in a chunk
    sent_at: float = inf  # when its last byte first left; before that it cannot have arrived
    settled: bool = False

    def __post_init__(self) -> None:
        self.size = sum(map(len, self.payloads)) + _PART_HEADER * len(self.payloads)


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
        if messages[0].size > limits.CHUNK_BYTES:
            return self._piece(messages[0])
        taken: list[Outgoing] = []
        parts: list[bytes] = []
        size = 0
        while messages and size + messages[0].size <= limits.CHUNK_BYTES:
            if len(parts) + len(messages[0].payloads) > limits.MAX_PACKET_ITEMS:
                break
            message = messages.popleft()
            if not message.settled:
                taken.append(message)
                parts += message.payloads
                size += message.size
        return Chunk(taken, parts, size)

    def _piece(self, message: Outgoing) -> Chunk:
        (whole,) = message.payloads
        piece = whole[self._offset : self._offset + limits.CHUNK_BYTES]
        chunk = Chunk([message], [piece], len(piece), len(whole), self._offset)
        self._offset += len(piece)
        if chunk.completes:
            self.messages.popleft()
            self._offset = 0
        return chunk

"""Messages that have been acknowledged and wait to be read, by topic."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from cacd_node import limits
from cacd_node.core.context import Context
from cacd_node.core.effects import Readable


class Arrival(NamedTuple):
    src: str
    payload: bytes  # still packed


class _Queue(deque[Arrival]):
    size = 0


class Inbox:
    def __init__(self, context: Context) -> None:
        self.on_room: Callable[[], None] = lambda: None
        self._context = context
        self._topics: dict[str, _Queue] = {}  # never empty ones
        self.size = 0

    def __len__(self) -> int:
        return sum(map(len, self._topics.values()))

    def holds(self, topic: str) -> bool:
        return topic in self._topics

    def has_room(self, topic: str, size: int) -> bool:
        queue = self._topics.get(topic)
        below_total = self.size < limits.INBOX_TOTAL_BYTES
        if queue is None:
            # A topic that is being read always gets one chunk, whatever the unread ones hold.
            small = size <= limits.CHUNK_BYTES
            return len(self._topics) < limits.MAX_INBOX_TOPICS and (below_total or small)
        return (
            below_total and len(queue) < limits.INBOX_MESSAGES and queue.size < limits.INBOX_BYTES
        )

    def put(self, topic: str, src: str, payloads: list[bytes]) -> None:
        size = sum(map(len, payloads)) + limits.MESSAGE_OVERHEAD * len(payloads)
        self._grown(topic, size).extend([Arrival(src, payload) for payload in payloads])
        self._context.counters["messages_received"] += len(payloads)

    def put_back(self, topic: str, arrival: Arrival) -> None:
        """For a reader that went away before it had the message."""
        self._grown(topic, len(arrival.payload) + limits.MESSAGE_OVERHEAD).appendleft(arrival)

    def take(self, topic: str) -> Arrival | None:
        queue = self._topics.get(topic)
        if queue is None:
            return None
        arrival = queue.popleft()
        size = len(arrival.payload) + limits.MESSAGE_OVERHEAD
        queue.size -= size
        self.size -= size
        if not queue:
            del self._topics[topic]
        self.on_room()
        return arrival

    def _grown(self, topic: str, size: int) -> _Queue:
        queue = self._topics.get(topic)
        if queue is None:
            queue = self._topics[topic] = _Queue()
            self._context.effects.append(Readable(topic))
        queue.size += size
        self.size += size
        return queue

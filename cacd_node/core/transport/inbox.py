"""Messages that have been acknowledged and wait to be read, by topic."""

from collections import deque
from collections.abc import Callable, Sequence
from itertools import repeat

from cacd_node import limits
from cacd_node.core.context import Context
from cacd_node.core.effects import Delivered, Readable
from cacd_node.wire.envelopes import INTERNAL_TOPICS

Arrival = tuple[str, bytes]  # the source, and the message still packed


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
        if topic in INTERNAL_TOPICS:
            return True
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
        self._context.counters["messages_received"] += len(payloads)
        if topic in INTERNAL_TOPICS:
            self._context.effects.append(Delivered(topic, src, payloads))
        else:
            size = sum(map(len, payloads)) + limits.MESSAGE_OVERHEAD * len(payloads)
            self._grown(topic, size).extend(zip(repeat(src), payloads))

    def put_back(self, topic: str, arrivals: Sequence[Arrival]) -> None:
        """For a reader that went away before it had the messages."""
        size = sum(len(payload) + limits.MESSAGE_OVERHEAD for _, payload in arrivals)
        self._grown(topic, size).extendleft(reversed(arrivals))

    def take(self, topic: str) -> Arrival | None:
        queue = self._topics.get(topic)
        if queue is None:
            return None
        arrival = queue.popleft()
        self._shrunk(topic, queue, len(arrival[1]) + limits.MESSAGE_OVERHEAD)
        return arrival

    def take_some(self, topic: str, most: int, most_bytes: int) -> list[Arrival]:
        queue, size = self._topics.get(topic), 0
        taken: list[Arrival] = []
        if queue is not None:
            for _ in range(min(most, len(queue))):
                if (larger := size + len(queue[0][1])) > most_bytes:
                    break
                size = larger
                taken.append(queue.popleft())
            self._shrunk(topic, queue, size + limits.MESSAGE_OVERHEAD * len(taken))
        return taken

    def _shrunk(self, topic: str, queue: _Queue, size: int) -> None:
        queue.size -= size
        self.size -= size
        if not queue:
            del self._topics[topic]
        self.on_room()

    def _grown(self, topic: str, size: int) -> _Queue:
        queue = self._topics.get(topic)
        if queue is None:
            queue = self._topics[topic] = _Queue()
            self._context.effects.append(Readable(topic))
        queue.size += size
        self.size += size
        return queue

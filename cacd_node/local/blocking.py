"""The API for programs with no event loop. A thread of its own runs the asynchronous client."""

import atexit
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, NoReturn, Self

from cacd_node.api.listener import Listener
from cacd_node.api.serving import next_to_serve, respond
from cacd_node.errors import NodeClosed
from cacd_node.limits import SEND_TIMEOUT
from cacd_node.local.blocking_streams import BlockingStream, BlockingStreamHandler, in_a_thread
from cacd_node.local.client import Client, connect
from cacd_node.local.loop_thread import LoopThread
from cacd_node.results import Message, Receipt, Trace


def connect_blocking(state_dir: str | os.PathLike[str] | None = None) -> "BlockingClient":
    """Like `connect`, but connected at once. Use it with `with`, or call `close`."""
    return BlockingClient(connect(state_dir))


@dataclass(slots=True)
class BlockingMessage:
    src: str
    payload: Any
    topic: str
    _original: Message = field(repr=False, compare=False)
    _thread: LoopThread = field(repr=False, compare=False)

    @property
    def expects_reply(self) -> bool:
        return self._original.expects_reply

    def reply(self, payload: Any, *, timeout: float | None = SEND_TIMEOUT) -> None:
        self._thread.run(self._original.reply(payload, timeout=timeout))

    def fail(self, error: Exception, *, timeout: float | None = SEND_TIMEOUT) -> None:
        self._thread.run(self._original.fail(error, timeout=timeout))


@dataclass(frozen=True)
class BlockingListener:
    _listener: Listener
    _thread: LoopThread

    def serve_forever(self) -> NoReturn:
        self._thread.run(self._listener.serve_forever())
        raise AssertionError("only an exception ends it")


class BlockingClient:
    """Any thread may call any method. Each does what its namesake in `Node` does."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._thread = LoopThread()
        self._run = self._thread.run
        try:
            self._run(client.__aenter__())
        except BaseException:
            self._thread.stop()
            raise
        atexit.register(self.close)  # Posts must not vanish with a program that forgets to close.

    @property
    def id(self) -> str:
        return self._client.id

    def send(
        self, dst_id: str, payload: Any, *, topic: str = "", timeout: float | None = SEND_TIMEOUT
    ) -> Receipt:
        return self._run(self._client.send(dst_id, payload, topic=topic, timeout=timeout))

    def post(
        self, dst_id: str, payload: Any, *, topic: str = "", timeout: float | None = SEND_TIMEOUT
    ) -> None:
        self._run(self._client.post(dst_id, payload, topic=topic, timeout=timeout))

    def flush(self) -> None:
        self._run(self._client.flush())

    def request(
        self, dst_id: str, payload: Any, *, topic: str = "", timeout: float | None = SEND_TIMEOUT
    ) -> BlockingMessage:
        asking = self._client.request(dst_id, payload, topic=topic, timeout=timeout)
        return self._wrapped(self._run(asking))

    def recv(self, *, topic: str = "", timeout: float | None = None) -> BlockingMessage:
        return self._wrapped(self._run(self._client.recv(topic=topic, timeout=timeout)))

    def __iter__(self) -> Iterator[BlockingMessage]:
        while True:
            yield self.recv()

    def serve(self, handler: Callable[[BlockingMessage], Any], *, topic: str = "") -> NoReturn:
        """The handler runs in the calling thread. For more at once, serve from several."""
        while True:
            message = self._run(next_to_serve(lambda: self._client.recv(topic=topic)))
            try:
                result = handler(self._wrapped(message))
            except Exception as error:
                self._run(respond(message, error, failed=True))
            else:
                self._run(respond(message, result, failed=False))

    def open_stream(
        self, dst_id: str, *, topic: str = "", timeout: float | None = SEND_TIMEOUT
    ) -> BlockingStream:
        stream = self._run(self._client.open_stream(dst_id, topic=topic, timeout=timeout))
        return BlockingStream(self._thread, *stream)

    @contextmanager
    def listen(
        self, handler: BlockingStreamHandler, *, topic: str = "", allow: Iterable[str] | None = None
    ) -> Iterator[BlockingListener]:
        """Each stream's handler runs in a thread of its own."""
        listener = self._client.listen(in_a_thread(self._thread, handler), topic=topic, allow=allow)
        self._run(listener.__aenter__())
        try:
            yield BlockingListener(listener, self._thread)
        finally:
            with suppress(NodeClosed):
                self._run(listener.__aexit__())

    def trace(self, dst_id: str, *, timeout: float | None = SEND_TIMEOUT) -> Trace:
        return self._run(self._client.trace(dst_id, timeout=timeout))

    def status(self) -> dict[str, Any]:
        return self._run(self._client.status())

    def close(self) -> None:
        """Flushes. Calls that wait in other threads then raise `NodeClosed`."""
        self.__exit__(None, None, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: Any
    ) -> None:
        atexit.unregister(self.close)
        try:
            if self._thread.is_running:
                self._run(self._client.__aexit__(kind, error, None))
        finally:
            self._thread.stop()

    def _wrapped(self, message: Message) -> BlockingMessage:
        return BlockingMessage(message.src, message.payload, message.topic, message, self._thread)

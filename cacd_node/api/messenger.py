"""The methods of `Node` and of `connect`. Each supplies only the way to its peer."""

import asyncio
import logging
from abc import ABC, abstractmethod
from collections.abc import Coroutine, Iterable
from contextlib import suppress
from functools import partial
from math import inf
from types import TracebackType
from typing import Any, NoReturn, Self, TypeVar

from cacd_node import limits
from cacd_node.api import serving
from cacd_node.api.backend import Backend, OnStream
from cacd_node.api.listener import Listener, StreamHandler
from cacd_node.api.outbox import Batch, Outcome
from cacd_node.api.posts import Posts, Replies
from cacd_node.api.streams import Stream, StreamTransport
from cacd_node.clock import uptime
from cacd_node.errors import (
    CacdError,
    Code,
    DeliveryTimeout,
    InvalidArgument,
    ProtocolError,
    ReceiveTimeout,
    RemoteError,
    copy_of,
)
from cacd_node.results import Message, Receipt, Trace
from cacd_node.wire.envelopes import REQUEST_MARK, Arrival, ReplyHeader, reply_topic, unwrap_request
from cacd_node.wire.names import CODEWORD_PREFIX, parse_destination, parse_name, parse_topic, quoted
from cacd_node.wire.payload import decode_payload, encode_payload

log = logging.getLogger("cacd.node")

_TIMEOUT = limits.SEND_TIMEOUT
_Handler = TypeVar("_Handler")


class Messenger(ABC):
    """Not thread-safe: call it from the event loop that entered it."""

    def __init__(self) -> None:
        self._backend: Backend | None = None  # the latest, which may have closed
        self._posts = Posts()
        self._replies = Replies()
        self._streams: set[StreamTransport] = set()

    @property
    @abstractmethod
    def id(self) -> str:
        """This peer's name."""

    # --- Sending

    async def send(
        self, dst_id: str, payload: Any, *, topic: str = "", timeout: float | None = _TIMEOUT
    ) -> Receipt:
        """Return once `dst_id` has the message in its inbox, or raise a `DeliveryError`."""
        _, receipt = await self._submit(dst_id, payload, topic, timeout, is_request=False)
        assert isinstance(receipt, Receipt)
        return receipt

    async def post(
        self, dst_id: str, payload: Any, *, topic: str = "", timeout: float | None = _TIMEOUT
    ) -> None:
        """Like `send`, but wait only for room. `flush` reports what became of the message."""
        deadline, packed = deadline_after(timeout), encode_payload(payload)
        backend, group = self._backend, self._posts.current
        # Only a name and a topic that have been checked can have a batch to join.
        if backend and type(dst_id) is type(topic) is str:
            joined = backend.outbox.append(dst_id, topic, packed, deadline, group.on_settled)
        else:
            joined = False
        if joined:
            group.posted += 1
        else:
            await self._post_alone(dst_id, parse_topic(topic), packed, deadline)
        if not group.posted % limits.POSTS_PER_TURN:
            await asyncio.sleep(0)

    async def _post_alone(self, dst_id: str, topic: str, packed: bytes, deadline: float) -> None:
        backend, dst = await self._reach(dst_id, deadline)
        group = self._posts.current
        group.posted += 1
        batch = Batch(dst, topic, [packed], deadline, group.on_settled)
        if not backend.outbox.submit(batch):
            await backend.outbox.admission_of(batch)

    async def flush(self) -> None:
        """Wait for every earlier post. If any failed, raise the first error, with the count."""
        await self._posts.flush()

    async def request(
        self, dst_id: str, payload: Any, *, topic: str = "", timeout: float | None = _TIMEOUT
    ) -> Message:
        """Send, and return the reply. A handler's exception is raised here as a `RemoteError`."""
        dst, reply = await self._submit(dst_id, payload, topic, timeout, is_request=True)
        assert isinstance(reply, bytes)
        try:
            return Message(dst, decode_payload(reply), topic)
        except ProtocolError as error:
            raise RemoteError(f"the reply of {dst} is not msgpack: {error}") from None

    async def _submit(
        self, dst_id: str, payload: Any, topic: str, timeout: float | None, *, is_request: bool
    ) -> tuple[str, Outcome]:
        """Waits until the message is settled. Returns its destination's name, and the outcome."""
        deadline, packed = deadline_after(timeout), encode_payload(payload)
        parse_topic(topic)
        backend, dst = await self._reach(dst_id, deadline)
        settled: asyncio.Future[Outcome] = asyncio.get_running_loop().create_future()

        def on_settled(_: Batch, outcome: Outcome) -> None:
            if not settled.done():
                settled.set_result(outcome)

        batch = Batch(dst, topic, [packed], deadline, on_settled, is_request)
        backend.outbox.submit(batch)
        try:
            outcome = await settled
        except asyncio.CancelledError:
            backend.outbox.cancel(batch)
            raise
        if isinstance(outcome, CacdError):
            raise copy_of(outcome)
        return dst, outcome

    async def _reply(
        self, dst: str, request: int, failure: str | None, payload: Any, timeout: float | None
    ) -> None:
        deadline, packed = deadline_after(timeout), encode_payload(payload)
        backend, header = await self._connected(deadline), ReplyHeader(request, failure)
        backend.check_open()
        settled = self._replies.add()
        batch = Batch(dst, reply_topic(packed), [packed], deadline, settled, reply_header=header)
        if not backend.outbox.submit(batch):
            await backend.outbox.admission_of(batch)

    # --- Receiving

    async def recv(self, *, topic: str = "", timeout: float | None = None) -> Message:
        """The next message on `topic`. Cancelling the call loses nothing."""
        deadline = inf if timeout is None else deadline_after(timeout)
        while True:
            backend = self._backend
            arrival = backend.take_now(topic) if backend and type(topic) is str else None
            src, packed, expires_at = arrival or await self._take(parse_topic(topic), deadline)
            try:
                if packed[:1] != REQUEST_MARK:
                    return Message(src, decode_payload(packed), topic)
                request, packed = unwrap_request(packed)
                replier = partial(self._reply, src, request)
                assert self._backend, "the message has come from it"
                payload, on_skipped = decode_payload(packed), self._backend.count_skipped
                return serving.Request(src, payload, topic, replier, expires_at, on_skipped)
            except ProtocolError as error:
                log.warning("skipped a message from %s that is not msgpack: %s", src, error)

    async def _take(self, topic: str, deadline: float) -> Arrival:
        backend = await self._connected(deadline)
        if deadline == inf:
            return await backend.take(topic)
        with suppress(TimeoutError):
            async with asyncio.timeout(deadline - uptime()):
                return await backend.take(topic)
        raise ReceiveTimeout(f"no message came on the topic {quoted(topic)} in time")

    async def serve(
        self, handler: serving.Handler, *, topic: str = "", concurrency: int = limits.CONCURRENCY
    ) -> NoReturn:
        """Run `handler` for each message on `topic`, and reply to requests with its result.

        A request whose caller has timed out or cancelled is skipped.
        """
        if type(concurrency) is not int or concurrency < 1:
            raise InvalidArgument(f"concurrency is a positive integer, not {quoted(concurrency)}")
        await serving.serve(partial(self.recv, topic=topic), _callable(handler), concurrency)

    def __aiter__(self) -> Self:
        return self

    def __anext__(self) -> Coroutine[Any, Any, Message]:
        return self.recv()

    # --- Streams

    async def open_stream(
        self, dst_id: str, *, topic: str = "", timeout: float | None = _TIMEOUT
    ) -> Stream:
        """A reader and a writer, joined to the program that listens on `topic` at `dst_id`."""
        deadline, topic = deadline_after(timeout), parse_topic(topic)
        backend, dst = await self._reach(dst_id, deadline)
        transport = StreamTransport(dst, self._streams.discard)
        transport.send_frame = backend.dial(dst, topic, transport)
        self._streams.add(transport)
        try:
            async with asyncio.timeout(None if timeout is None else deadline - uptime()):
                await transport.accepted.wait()
        except BaseException as error:
            transport.abort()
            if isinstance(error, TimeoutError):
                raise DeliveryTimeout(
                    f"timed out opening a stream to {dst}", code=Code.NO_ANSWER
                ) from None
            raise
        if transport.error:
            raise copy_of(transport.error)
        return transport.as_stream()

    def listen(
        self, handler: StreamHandler, *, topic: str = "", allow: Iterable[str] | None = None
    ) -> Listener:
        """Run `handler(reader, writer)` for each stream on `topic`, from the peers in `allow`."""
        listed = [allow] if isinstance(allow, str) else allow
        names = None if listed is None else frozenset(map(parse_name, listed))
        if names and len(names) > limits.MAX_ALLOWED:
            raise InvalidArgument(f"a listener can allow {limits.MAX_ALLOWED} peers by name")
        parse_topic(topic)

        async def register(on_stream: OnStream) -> asyncio.Future[CacdError]:
            return await (await self._connected(inf)).listen(topic, names, on_stream)

        return Listener(_callable(handler), register, self._new_transport)

    def _new_transport(self, peer: str) -> StreamTransport:
        transport = StreamTransport(peer, self._streams.discard)
        self._streams.add(transport)
        return transport

    async def _finish_streams(self) -> None:
        """What was written before a close must arrive, as posts do."""
        closing = [each for each in self._streams if each.is_closing()]
        try:
            async with asyncio.timeout(_TIMEOUT):
                for transport in closing:
                    await transport.over.wait()
        except TimeoutError:
            raise DeliveryTimeout("a closed stream's last bytes were not taken in time") from None
        for transport in closing:
            await transport.drain()

    # --- The peer

    async def trace(self, dst_id: str, *, timeout: float | None = _TIMEOUT) -> Trace:
        """The route to `dst_id` and its round trip. The destination's program sees nothing."""
        dst, deadline = parse_destination(dst_id), deadline_after(timeout)
        return await (await self._connected(deadline)).probe(dst, deadline)

    @abstractmethod
    async def status(self) -> dict[str, Any]:
        """What `cacd status --json` prints."""

    async def __aenter__(self) -> Self:
        await self._start()
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        try:
            if error is None:
                await self._replies.finish()
                await self.flush()
                await self._finish_streams()
        finally:
            await self._stop()

    async def _reach(self, dst_id: str, deadline: float) -> tuple[Backend, str]:
        dst = parse_destination(dst_id)
        backend = await self._connected(deadline)
        if dst.startswith(CODEWORD_PREFIX):
            dst = (await backend.probe(dst, deadline)).path[-1]
        backend.check_open()
        return backend, dst

    @abstractmethod
    async def _start(self) -> None: ...

    @abstractmethod
    async def _stop(self) -> None: ...

    @abstractmethod
    async def _connected(self, deadline: float) -> Backend:
        """The backend, which is also left in `_backend`."""


def deadline_after(timeout: float | None) -> float:
    if timeout is None:
        return inf
    if not isinstance(timeout, (int, float)) or not timeout > 0:
        raise InvalidArgument(f"a timeout is a positive number of seconds, not {quoted(timeout)}")
    return uptime() + timeout


def _callable(handler: _Handler) -> _Handler:
    if not callable(handler):
        raise InvalidArgument(f"a handler is a function, not {quoted(handler)}")
    return handler

"""The methods of `Node` and of `connect`. Each supplies only the way to its peer."""

import asyncio
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable
from math import inf
from types import TracebackType
from typing import Any, Self

from cacd_node import limits
from cacd_node.api.outbox import Outbox, Outcome, Parcel
from cacd_node.api.posts import Posts
from cacd_node.clock import uptime
from cacd_node.errors import CacdError, InvalidArgument, ProtocolError
from cacd_node.results import Message, Receipt, Trace
from cacd_node.wire.names import CODEWORD_PREFIX, parse_destination, parse_topic, quoted
from cacd_node.wire.payload import decode_payload, encode_payload

log = logging.getLogger("cacd.node")


class Messenger(ABC):
    """Not thread-safe: call it from the event loop that entered it."""

    def __init__(self) -> None:
        self._posts = Posts()

    @property
    @abstractmethod
    def id(self) -> str:
        """This peer's name."""

    async def send(
        self,
        dst_id: str,
        payload: Any,
        *,
        topic: str = "",
        timeout: float | None = limits.SEND_TIMEOUT,
    ) -> Receipt:
        """Return once `dst_id` has the message in its inbox, or raise a `DeliveryError`."""
        settled: asyncio.Future[Outcome] = asyncio.get_running_loop().create_future()

        def on_settled(outcome: Outcome) -> None:
            if not settled.done():
                settled.set_result(outcome)

        parcel = await self._pack(dst_id, payload, topic, timeout, on_settled)
        outbox = self._open_outbox()
        outbox.submit(parcel)
        try:
            outcome = await settled
        except asyncio.CancelledError:
            outbox.cancel(parcel)
            raise
        if isinstance(outcome, CacdError):
            raise type(outcome)(*outcome.args)  # many calls can share one outcome
        assert outcome
        return outcome

    async def post(
        self,
        dst_id: str,
        payload: Any,
        *,
        topic: str = "",
        timeout: float | None = limits.SEND_TIMEOUT,
    ) -> None:
        """Like `send`, but wait only for room. `flush` reports what became of the message."""
        parcel = await self._pack(dst_id, payload, topic, timeout, _ignore)
        outbox, batch = self._open_outbox(), self._posts.add()
        parcel.on_settled = batch.settled
        if not outbox.submit(parcel):
            parcel.admission = asyncio.get_running_loop().create_future()
            try:
                await parcel.admission
            except asyncio.CancelledError:
                outbox.cancel(parcel)
                raise
        elif batch.posted % limits.POSTS_PER_TURN == 0:
            await asyncio.sleep(0)

    async def flush(self) -> None:
        """Wait for every earlier post. If any failed, raise the first error, with the count."""
        await self._posts.flush()

    async def recv(self, *, topic: str = "") -> Message:
        """The next message on `topic`. Cancelling the call loses nothing."""
        parse_topic(topic)
        while True:
            src, packed = await self._take(topic)
            try:
                return Message(src, decode_payload(packed), topic)
            except ProtocolError as error:
                log.warning("skipped a message from %s that is not msgpack: %s", src, error)

    async def trace(self, dst_id: str, *, timeout: float | None = limits.SEND_TIMEOUT) -> Trace:
        """The route to `dst_id` and its round trip. The destination's program sees nothing."""
        return await self._probe(parse_destination(dst_id), deadline_after(timeout))

    @abstractmethod
    async def status(self) -> dict[str, Any]:
        """What `cacd status --json` prints."""

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Message:
        return await self.recv()

    async def __aenter__(self) -> Self:
        await self._start()
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        try:
            if error is None:
                await self.flush()
        finally:
            await self._stop()

    async def _pack(
        self,
        dst_id: str,
        payload: Any,
        topic: str,
        timeout: float | None,
        on_settled: Callable[[Outcome], None],
    ) -> Parcel:
        dst, deadline = parse_destination(dst_id), deadline_after(timeout)
        parcel = Parcel(dst, parse_topic(topic), encode_payload(payload), deadline, on_settled)
        if dst.startswith(CODEWORD_PREFIX):
            parcel.dst = (await self._probe(dst, deadline)).path[-1]
        return parcel

    @abstractmethod
    async def _start(self) -> None: ...

    @abstractmethod
    async def _stop(self) -> None: ...

    @abstractmethod
    def _open_outbox(self) -> Outbox:
        """Raises unless the peer is running."""

    @abstractmethod
    async def _take(self, topic: str) -> tuple[str, bytes]: ...

    @abstractmethod
    async def _probe(self, dst: str, deadline: float) -> Trace: ...


def deadline_after(timeout: float | None) -> float:
    if timeout is None:
        return inf
    if not isinstance(timeout, int | float) or not timeout > 0:
        raise InvalidArgument(f"a timeout is a positive number of seconds, not {quoted(timeout)}")
    return uptime() + timeout


def _ignore(_: Outcome) -> None:
    pass

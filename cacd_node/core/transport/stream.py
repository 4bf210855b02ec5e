"""The peer's record of one stream. It keeps both ends to the rules, and so bounds the memory."""

from collections import deque
from collections.abc import Callable
from typing import Any

from cacd_node import limits
from cacd_node.core.context import Context
from cacd_node.core.effects import StreamFailed, StreamReceived
from cacd_node.errors import CacdError, Code, StreamRefused, StreamReset
from cacd_node.wire import envelopes as frames
from cacd_node.wire.envelopes import StreamFrame
from cacd_node.wire.names import printable

_LOSSES: dict[str, str] = {Code.RESTARTED: "restarted", Code.LEFT: "has left"}


class _Direction:
    def __init__(self) -> None:
        self.credit = limits.FIRST_STREAM_WINDOW
        self.has_ended = False

    def allows(self, kind: str, value: Any, reverse: "_Direction") -> bool:
        if kind == frames.DATA:
            self.credit -= len(value)
            return bool(value) and self.credit >= 0 and not self.has_ended
        if kind == frames.CREDIT:
            reverse.credit += value
            return bool(value > 0 and reverse.credit <= limits.MAX_STREAM_WINDOW)
        if kind == frames.END:
            is_news, self.has_ended = not self.has_ended, True
            return is_news
        return kind == frames.CLOSE


class Stream:
    def __init__(
        self,
        context: Context,
        peer: str,
        number: int,
        transmit: Callable[["Stream", bytes], None],
        on_over: Callable[["Stream"], None],
    ) -> None:
        """The opener's number is even, and the other end's is the next."""
        self.id = next(context.ids)  # for the shell; the other peer may choose the number
        self.peer, self.number = peer, number
        self.unacknowledged = 0
        self.idle_ticks = 0
        self._context = context
        self._transmit = transmit
        self._on_over = on_over
        self._is_accepted = bool(number & 1)
        self._out, self._in = _Direction(), _Direction()
        self._sent, self._received = 0, number & 1  # An accepted stream has had its open frame.
        self._queue: deque[tuple[str, Any]] = deque()
        self._is_closing = self._is_over = False

    def write(self, kind: str, value: Any) -> None:
        """Takes a frame from the program."""
        if kind == frames.RESET:
            self._reset(value[: limits.MAX_REASON])
        elif self._is_closing or not (
            self._is_accepted and self._out.allows(kind, value, self._in)
        ):
            self.abort(f"a {kind} out of turn, or beyond the window")
        elif len(self._queue) >= limits.MAX_QUEUED_FRAMES:
            self.abort("too many small parts are waiting")
        else:
            self._is_closing = kind == frames.CLOSE
            self.send(kind, value)

    def send(self, kind: str, value: Any) -> None:
        """Small writes that have to wait are joined."""
        last_kind, last = self._queue[-1] if self._queue else ("", b"")
        if kind == last_kind == frames.DATA and len(last) + len(value) <= limits.STREAM_PIECE:
            value = self._queue.pop()[1] + value
        self._queue.append((kind, value))
        self._pump()

    def acknowledged(self) -> None:
        self.unacknowledged -= 1
        self._pump()
        if self._is_closing and not self.unacknowledged and self._finish():
            self._deliver(frames.CLOSE, None)

    def receive(self, frame: StreamFrame) -> None:
        """Takes a frame from the other peer."""
        _, serial, kind, value, code = frame
        self._received += 1
        if kind == frames.RESET:
            self._fail(self._why_reset(printable(value[: limits.MAX_REASON]), code))
        elif serial != self._received - 1:
            self.abort("a part of it is missing")
        elif kind == frames.ACCEPT and not self._is_accepted:
            self._is_accepted = True
            self._deliver(kind, value)
        elif kind == frames.PING:
            return
        elif not (self._is_accepted and self._in.allows(kind, value, self._out)):
            self.abort(f"a {kind} out of turn, or beyond the window")
        elif kind != frames.CLOSE or self._finish():
            self._deliver(kind, value)

    def abort(self, reason: str, code: str = "") -> None:
        """Resets the stream, and tells both ends why."""
        if not self._is_over:
            self._reset(reason)
            error = StreamReset(f"the stream with {self.peer} broke: {reason}", code=code)
            self._context.effects.append(StreamFailed(self.id, error))

    def lost(self, error: CacdError) -> None:
        """A frame did not arrive, or may not have."""
        if not self._is_accepted:
            self._fail(error)
        elif loss := _LOSSES.get(error.code):
            self.abort(f"{self.peer} {loss}", error.code)
        else:
            self.abort(str(error), error.code)

    def _deliver(self, kind: str, value: Any) -> None:
        self._context.effects.append(StreamReceived(self.id, kind, value))

    def _fail(self, error: CacdError) -> None:
        if self._finish():
            self._context.effects.append(StreamFailed(self.id, error))

    def _why_reset(self, reason: str, code: str) -> CacdError:
        if self._is_accepted:
            return StreamReset(f"{self.peer} reset the stream: {reason}", code=code)
        return StreamRefused(f"{self.peer} refused the stream: {reason}", code=code)

    def _pump(self) -> None:
        while self._queue and self.unacknowledged < limits.MAX_FRAMES_IN_FLIGHT:
            self._emit(*self._queue.popleft())

    def _emit(self, kind: str, value: Any) -> None:
        self.unacknowledged += 1
        self.idle_ticks = 0
        self._sent += 1
        self._transmit(self, frames.wrap_stream_frame(self.number ^ 1, self._sent - 1, kind, value))

    def _reset(self, reason: str) -> None:
        self._emit(frames.RESET, reason)
        self._finish()

    def _finish(self) -> bool:
        was_live, self._is_over = not self._is_over, True
        if was_live:
            self._queue.clear()
            self._on_over(self)
        return was_live

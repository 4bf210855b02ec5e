"""The peer's record of one stream. It keeps both ends to the rules, and so bounds the memory."""

from collections import deque
from collections.abc import Callable
from typing import Any

from cacd_node import limits
from cacd_node.api.backend import StreamEnd
from cacd_node.errors import CacdError, StreamRefused, StreamReset
from cacd_node.wire import envelopes as words
from cacd_node.wire.names import printable


class _Flow:
    """One direction of a stream."""

    def __init__(self) -> None:
        self.credit = limits.FIRST_STREAM_WINDOW
        self.has_ended = False

    def allows(self, kind: str, value: Any, reverse: "_Flow") -> bool:
        if kind == words.DATA:
            self.credit -= len(value)
            return bool(value) and self.credit >= 0 and not self.has_ended
        if kind == words.CREDIT:
            reverse.credit += value
            return bool(value > 0 and reverse.credit <= limits.MAX_STREAM_WINDOW)
        if kind == words.END:
            is_news, self.has_ended = not self.has_ended, True
            return is_news
        return kind == words.CLOSE


class Line:
    end: StreamEnd

    def __init__(
        self,
        peer: str,
        number: int,
        transmit: Callable[["Line", bytes], None],
        on_over: Callable[["Line"], None],
    ) -> None:
        """The opener's number is even, and the other end's is the next."""
        self.peer, self.number = peer, number
        self.unacknowledged = 0
        self.idle_ticks = 0
        self._transmit = transmit
        self._on_over = on_over
        self._is_accepted = bool(number & 1)
        self._out, self._in = _Flow(), _Flow()
        self._sent, self._heard = 0, number & 1  # the other end's open came before this line
        self._queue: deque[tuple[str, Any]] = deque()
        self._is_closing = self._is_over = False

    def send_frame(self, kind: str, value: Any) -> None:
        """From the program."""
        if self._is_over:
            return
        if kind == words.RESET:
            self._reset(value[: limits.MAX_REASON])
        elif self._is_closing or not (
            self._is_accepted and self._out.allows(kind, value, self._in)
        ):
            self.break_off(f"a {kind} out of turn, or beyond the window")
        elif len(self._queue) >= limits.MAX_QUEUED_FRAMES:
            self.break_off("too many small parts are waiting")
        else:
            self._is_closing = kind == words.CLOSE
            self.send(kind, value)

    def send(self, kind: str, value: Any) -> None:
        """Small writes that have to wait are joined."""
        last_kind, last = self._queue[-1] if self._queue else ("", b"")
        if kind == last_kind == words.DATA and len(last) + len(value) <= limits.STREAM_PIECE:
            value = self._queue.pop()[1] + value
        self._queue.append((kind, value))
        self._pump()

    def acknowledged(self) -> None:
        self.unacknowledged -= 1
        self._pump()
        if self._is_closing and not self.unacknowledged and self._finish():
            self.end.receive(words.CLOSE, None)

    def receive(self, serial: int, kind: str, value: Any) -> None:
        """From the other peer."""
        self._heard += 1
        if kind == words.RESET:
            self.fail(self._why_reset(printable(value[: limits.MAX_REASON])))
        elif serial != self._heard - 1:
            self.break_off("a part of it is missing")
        elif kind == words.ACCEPT and not self._is_accepted:
            self._is_accepted = True
            self.end.receive(kind, value)
        elif kind == words.PING:
            return
        elif not (self._is_accepted and self._in.allows(kind, value, self._out)):
            self.break_off(f"a {kind} out of turn, or beyond the window")
        elif kind != words.CLOSE or self._finish():
            self.end.receive(kind, value)

    def break_off(self, reason: str) -> None:
        if not self._is_over:
            self._reset(reason)
            self.end.fail(StreamReset(f"the stream with {self.peer} broke: {reason}"))

    def fail(self, error: CacdError) -> None:
        if self._finish():
            self.end.fail(error)

    def lost(self, error: CacdError) -> None:
        """A word did not arrive, or may not have."""
        if self._is_accepted:
            self.break_off(str(error).partition("; the message")[0])
        else:
            self.fail(error)

    def _why_reset(self, reason: str) -> CacdError:
        if self._is_accepted:
            return StreamReset(f"{self.peer} reset the stream: {reason}")
        return StreamRefused(f"{self.peer} refused the stream: {reason}")

    def _pump(self) -> None:
        while self._queue and self.unacknowledged < limits.MAX_FRAMES_IN_FLIGHT:
            self._emit(*self._queue.popleft())

    def _emit(self, kind: str, value: Any) -> None:
        self.unacknowledged += 1
        self.idle_ticks = 0
        self._sent += 1
        self._transmit(self, words.wrap_stream_frame(self.number ^ 1, self._sent - 1, kind, value))

    def _reset(self, reason: str) -> None:
        self._emit(words.RESET, reason)
        self._finish()

    def _finish(self) -> bool:
        was_live, self._is_over = not self._is_over, True
        if was_live:
            self._queue.clear()
            self._on_over(self)
        return was_live

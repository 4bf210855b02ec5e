"""A connection that carries frames, with a bounded write queue. The only I/O in this package."""

import asyncio
import os
import socket
import ssl
import struct
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, cast

from cacd_node import limits
from cacd_node.errors import ProtocolError
from cacd_node.forking import uninherited
from cacd_node.wire.framing import LENGTH, FrameReader

_CERTIFICATE_TIME_CODES = (9, 10)  # OpenSSL's "not yet valid" and "has expired"
_NOT_TLS = ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE")
_TCP_INFO = struct.Struct("148xI")  # Linux's, up to tcpi_min_rtt, which is in microseconds


class _Scratch(threading.local):
    """Each read is copied out at once, so a thread's connections can share one buffer."""

    def __init__(self) -> None:
        self.buffer = memoryview(bytearray(limits.READ_BUFFER))


_scratch = _Scratch()


class FrameStream(asyncio.BufferedProtocol):
    """Whoever `on_open` gives the stream to sets `on_frames` and `on_close`."""

    def __init__(
        self,
        max_frame: int,
        on_open: Callable[["FrameStream"], None],
        queue_bytes: int = limits.WRITE_QUEUE_BYTES,
    ) -> None:
        self.on_frames: Callable[[list[bytes]], None] = _ignore
        self.on_close: Callable[[str], None] = _ignore
        self.closed: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self.misbehaved = False  # it was cut for a frame that the protocol does not allow
        self._on_open = on_open
        self._buffer = _scratch.buffer
        self._reader = FrameReader(max_frame)
        self._queue: list[bytes] = []
        self._queued_bytes = 0
        self._queue_limit = queue_bytes
        self._burst = min(queue_bytes, limits.WRITE_BURST)
        self.is_paused = False
        self._is_reading = True
        self._closing = False
        self._reason: str | None = None
        self._cut: asyncio.TimerHandle | None = None

    @property
    def certificate(self) -> bytes:
        """The other side's TLS certificate, as DER."""
        tls = self._transport.get_extra_info("ssl_object")
        return cast(bytes, tls.getpeercert(binary_form=True) or b"")

    @property
    def remote_host(self) -> str:
        return self._host("peername")

    @property
    def local_host(self) -> str:
        return self._host("sockname")

    def _host(self, end: str) -> str:
        host: str = (self._transport.get_extra_info(end) or ("",))[0]
        return host.removeprefix("::ffff:")

    @property
    def kernel_round_trip(self) -> float | None:
        """The least that TCP has seen. Busy hosts do not add to it, but a proxy cuts it short."""
        raw = self._transport.get_extra_info("socket")
        if sys.platform == "linux" and raw is not None:
            with suppress(OSError, ValueError, struct.error):
                info = raw.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
                return cast(int, _TCP_INFO.unpack(info)[0]) / 1e6 or None
        return None

    @property
    def raw_socket(self) -> Any:
        """It is None once the connection is closing."""
        is_over = self._closing or self._transport.is_closing()
        return None if is_over else self._transport.get_extra_info("socket")

    @property
    def queued_bytes(self) -> int:
        return self._queued_bytes

    def write_through(self) -> None:
        """From now on, unless `is_paused`, the transport holds nothing back from the kernel."""
        self._transport.set_write_buffer_limits(0)

    def read_at_most(self, size: int) -> None:
        self._buffer = self._buffer[:size]

    def set_reading(self, is_on: bool) -> None:
        if is_on != self._is_reading and not self._closing:
            self._is_reading = is_on
            self._transport.resume_reading() if is_on else self._transport.pause_reading()

    def allow_frames(self, max_frame: int) -> None:
        self._reader.max_frame = max_frame

    def write(self, frame: bytes, tail: bytes = b"") -> bool:
        """Queue a frame until `flush`. False means that the queue is full and it was dropped."""
        if self._queued_bytes >= self._burst:
            self.flush()
            if self._queued_bytes >= self._queue_limit:
                return False
        size = len(frame) + len(tail)
        self._queue += (LENGTH.pack(size), frame, tail)
        self._queued_bytes += size + limits.FRAME_OVERHEAD
        return True

    def write_soon(self, frame: bytes) -> bool:
        """Like `write`, with a flush when this turn of the event loop ends."""
        if not self._queue:
            self.closed.get_loop().call_soon(self.flush)
        return self.write(frame)

    def flush(self) -> None:
        """All is joined first, because a TLS record and a system call cost more than a copy."""
        if self._queue and not self.is_paused:
            data = b"".join(self._queue)
            self._queue.clear()
            self._queued_bytes = 0
            if not self._closing and not self._transport.is_closing():
                self._transport.write(data)

    def read_the_rest(self) -> None:
        """On a Unix socket, each write of the other side is then either handled or refused."""
        if raw := self.raw_socket:
            with suppress(OSError), raw.dup() as own:
                own.shutdown(socket.SHUT_RD)
                while not self._closing and (size := own.recv_into(self._buffer)):
                    self.buffer_updated(size)

    def close(self, *, linger: bool = False) -> None:
        """Send what is queued, but do not wait long for a side that has stopped reading.

        With `linger`, which TLS lacks, it is closed only once the other side has closed too.
        """
        if not self._closing:
            self.is_paused = False
            self.flush()
            self._closing = True
            try:
                is_half = linger and not self._transport.is_closing()
                self._transport.write_eof() if is_half else self._transport.close()
            except OSError:
                self._transport.close()
            self._cut = asyncio.get_running_loop().call_later(limits.CLOSE_TIMEOUT, self.abort)

    def abort(self, reason: str | None = None) -> None:
        self._closing = True
        self._reason = self._reason or reason
        if not self.closed.done():
            self._transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        if transport.get_extra_info("ssl_object") is None:  # Under TLS, the socket is our own.
            uninherited(transport)
        self._on_open(self)

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        if self._closing:
            return
        try:
            self.on_frames(self._reader.feed(self._buffer[:nbytes]))
        except ProtocolError as error:
            self.misbehaved = True
            self.abort(str(error))

    def connection_lost(self, exc: Exception | None) -> None:
        self._closing = True
        if self._cut:
            self._cut.cancel()
        if not self.closed.done():
            self.closed.set_result(None)
        # These references form a cycle, which would keep the TLS buffers until a full collection.
        on_close, self.on_close, self.on_frames = self.on_close, _ignore, _ignore
        del self._transport
        on_close(self._reason or (describe(exc) if exc else "closed by the other side"))

    def pause_writing(self) -> None:
        self.is_paused = True

    def resume_writing(self) -> None:
        self.is_paused = False
        self.flush()


def _ignore(_: object) -> None:
    pass


def describe(error: BaseException) -> str:
    """Why a connection failed, in words for an operator."""
    if isinstance(error, ssl.SSLCertVerificationError):
        reason, about_time = error.verify_message, error.verify_code in _CERTIFICATE_TIME_CODES
        return f"TLS: {reason}" + ("; check the clock of both hosts" if about_time else "")
    if isinstance(error, ssl.SSLError) and error.reason in _NOT_TLS:
        return "it does not speak TLS; is that the right port?"
    if isinstance(error, ssl.SSLError):
        return f"TLS: {(error.reason or str(error)).lower().replace('_', ' ')}"
    if isinstance(error, socket.gaierror):
        return "the host name does not resolve"
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno).lower()
    if isinstance(error, TimeoutError):
        return "timed out"
    return str(error) or "the connection was cut"

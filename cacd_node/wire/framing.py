"""Frames: a four-byte length, then one msgpack value. An empty frame is a heartbeat."""

import struct
from collections.abc import Callable
from itertools import count
from typing import Any

import msgpack

from cacd_node import limits
from cacd_node.errors import ProtocolError

LENGTH = struct.Struct(">I")
HEARTBEAT = b""
UNREADABLE = (ValueError, TypeError, OverflowError, msgpack.OutOfData)

_BINARY = b"\xc4\xc5\xc6"  # the first byte of msgpack's bytes
_packer = msgpack.Packer()  # making one costs more than a small frame does


def pack(value: object) -> bytes:
    """For built-in types only: packing those runs no Python code, so threads can share a packer."""
    global _packer
    packed: bytes = _packer.pack(value)
    if len(packed) > limits.MAX_PACKET:
        _packer = msgpack.Packer()  # The old one would keep its large buffer.
    return packed


def unpack(data: bytes, max_items: int, hook: Callable[[Any], Any] | None = None) -> Any:
    """`max_items` is for each array or map, and `hook` sees each one once it is built."""
    try:
        if max_items > limits.MAX_PACKET_ITEMS:
            if len(data) > limits.MAX_PACKET_ITEMS:
                require_whole(data)
            else:
                max_items = limits.MAX_PACKET_ITEMS  # it has no room for more
        return msgpack.unpackb(
            data,
            max_array_len=max_items,
            max_map_len=max_items,
            list_hook=hook,
            object_hook=hook,
            max_ext_len=0,
            ext_hook=_refuse_extension,
        )
    except UNREADABLE as error:
        raise _not_msgpack(error) from None


def unpack_message(data: bytes) -> Any:
    """A control message is flat. An empty map is one byte on the wire and seventy in memory."""
    built = count(1)

    def counted(container: Any) -> Any:
        if next(built) > limits.MAX_MESSAGE_CONTAINERS:
            raise ProtocolError(
                f"a message with over {limits.MAX_MESSAGE_CONTAINERS} arrays and maps"
            )
        return container

    if len(data) > limits.MAX_FRAME_TO_COORDINATOR:
        _require_mostly_bytes(data)
    return unpack(data, limits.MAX_MESSAGE_ITEMS, counted)


def _require_mostly_bytes(data: bytes) -> None:
    """Only a signed document makes a message long."""
    skipper = msgpack.Unpacker(max_buffer_size=len(data))
    skipper.feed(data)
    others = len(data)
    try:
        for _ in range(2 * min(skipper.read_map_header(), limits.MAX_MESSAGE_ITEMS)):
            start = skipper.tell()
            skipper.skip()
            if data[start] in _BINARY:
                others -= skipper.tell() - start
    except UNREADABLE as error:
        raise _not_msgpack(error) from None
    if others > limits.MAX_FRAME_TO_COORDINATOR:
        raise ProtocolError("a long message that is no signed document")


def _refuse_extension(code: int, data: bytes) -> Any:
    """No frame has one, and each costs microseconds to build."""
    raise ValueError("an extension type")


def _not_msgpack(error: Exception) -> ProtocolError:
    return ProtocolError(f"not valid msgpack ({str(error) or type(error).__name__})")


def require_whole(data: bytes) -> None:
    """Arrays are allocated at their declared length, so nested lies could cost gigabytes."""
    skipper = msgpack.Unpacker(max_buffer_size=len(data) or 1)
    skipper.feed(data)
    skipper.skip()


class FrameReader:
    """Cuts a byte stream into frames, and refuses a long one before it is buffered."""

    def __init__(self, max_frame: int) -> None:
        self.max_frame = max_frame
        self._head = b""  # a length that has come only in part
        self._parts: list[bytes] = []  # of a frame that has
        self._missing = 0

    def feed(self, data: bytes | memoryview) -> list[bytes]:
        """Each byte is copied once, or twice if its frame spans two reads."""
        if self._head:
            data, self._head = self._head + data, b""
        frames, start, size = [], 0, len(data)
        if self._missing:
            start = min(self._missing, size)
            self._parts.append(bytes(data[:start]))
            self._missing -= start
            if self._missing:
                return []
            frames.append(b"".join(self._parts))
            self._parts.clear()
        while (body := start + LENGTH.size) <= size:
            (length,) = LENGTH.unpack_from(data, start)
            if length > self.max_frame:
                raise ProtocolError(
                    f"a frame of {length} bytes is over the limit of {self.max_frame}"
                )
            start = body + length
            if start > size:
                self._parts.append(bytes(data[body:]))
                self._missing = start - size
                return frames
            frames.append(bytes(data[body:start]))
        if start < size:
            self._head = bytes(data[start:])
        return frames

"""Frames: a four-byte length, then one msgpack value. An empty frame is a heartbeat."""

import struct
from itertools import count
from typing import Any

import msgpack

from cacd_node import limits
from cacd_node.errors import ProtocolError

LENGTH = struct.Struct(">I")
HEARTBEAT = b""


def pack(value: object) -> bytes:
    packed: bytes = msgpack.packb(value)
    return packed


def unpack(data: bytes, max_items: int, max_containers: int | None = None) -> Any:
    """`max_items` is for each array or map. `max_containers` bounds their number, and so depth."""
    try:
        if max_items > limits.MAX_PACKET_ITEMS:
            require_whole(data)
        if max_containers:
            return _unpack_few(data, max_items, max_containers)
        return msgpack.unpackb(data, max_array_len=max_items, max_map_len=max_items)
    except (ValueError, TypeError, OverflowError, msgpack.OutOfData) as error:
        raise ProtocolError(f"not valid msgpack ({str(error) or type(error).__name__})") from None


def _unpack_few(data: bytes, max_items: int, max_containers: int) -> Any:
    """An empty map is one byte on the wire and about seventy in memory."""
    built = count(1)

    def counted(container: Any) -> Any:
        if next(built) > max_containers:
            raise ProtocolError(f"a message with over {max_containers} arrays and maps")
        return container

    return msgpack.unpackb(
        data, max_array_len=max_items, max_map_len=max_items, list_hook=counted, object_hook=counted
    )


def require_whole(data: bytes) -> None:
    """Arrays are allocated at their declared length, so nested lies could cost gigabytes."""
    skipper = msgpack.Unpacker(max_buffer_size=len(data) or 1)
    skipper.feed(data)
    skipper.skip()


class FrameReader:
    """Cuts a byte stream into frames, and refuses a long one before it is buffered."""

    def __init__(self, max_frame: int) -> None:
        self.max_frame = max_frame
        self._parts: list[bytes] = []
        self._missing = 0  # bytes to wait for before looking at the parts again

    def feed(self, data: bytes) -> list[bytes]:
        if self._parts:
            self._parts.append(data)
            self._missing -= len(data)
            if self._missing > 0:
                return []
            data = b"".join(self._parts)
            self._parts.clear()
        frames = []
        start, size = 0, len(data)
        while start < size:
            end = start + LENGTH.size
            if end <= size:
                (length,) = LENGTH.unpack_from(data, start)
                if length > self.max_frame:
                    raise ProtocolError(
                        f"a frame of {length} bytes is over the limit of {self.max_frame}"
                    )
                end += length
            if end > size:
                self._parts.append(data[start:])
                self._missing = end - size
                break
            frames.append(data[start + LENGTH.size : end])
            start = end
        return frames

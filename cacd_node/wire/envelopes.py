"""Requests, replies and streams, as messages on channels. See docs/wire.md.

A request travels on its topic, in order with plain messages. Replies, cancellations and streams
have channels of their own, whose topics no program can name, and they never wait in an inbox.
"""

import re
from collections.abc import Callable
from operator import itemgetter
from typing import Any, Final, NamedTuple

from cacd_node import limits
from cacd_node.errors import CODE_PATTERN, ProtocolError
from cacd_node.wire.features import Feature
from cacd_node.wire.framing import pack, unpack

REQUEST_MARK: Final = b"\xc1"  # msgpack never uses this byte, so no plain payload starts with it

REPLIES: Final = "\0replies"
LARGE_REPLIES: Final = "\0large replies"  # so that they hold up no small one
STREAMS: Final = "\0streams"
CANCELS: Final = "\0cancels"
TOPIC_FEATURES: Final[dict[str, int]] = {CANCELS: Feature.DEADLINES}  # that a receiver must have

# The kinds of a stream's frames, and the type of the value that goes with each.
OPEN: Final = "open"
ACCEPT: Final = "accept"
DATA: Final = "data"
CREDIT: Final = "credit"
END: Final = "end"
CLOSE: Final = "close"
RESET: Final = "reset"
PING: Final = "ping"
_STREAM_VALUES: dict[str, type] = {OPEN: str, DATA: bytes, CREDIT: int, RESET: str}
_STREAM_VALUES |= dict.fromkeys((ACCEPT, END, CLOSE, PING), type(None))

_ITEMS = 5

# A message in an inbox: its source, its bytes as they travelled, and a request's deadline.
Arrival = tuple[str, bytes, float | None]


class ReplyHeader(NamedTuple):
    """What makes a message a reply."""

    request: int
    failure: str | None = None  # the name of an exception; the payload is then its text


class StreamFrame(NamedTuple):
    stream: int
    serial: int
    kind: str
    value: Any
    code: str = ""  # why a stream is refused


def any_marked(messages: list[bytes]) -> bool:
    return REQUEST_MARK in bytes(map(itemgetter(0), filter(None, messages)))


def wrap_request(number: int, payload: bytes) -> bytes:
    return REQUEST_MARK + pack((number, payload))


def unwrap_request(message: bytes) -> tuple[int, bytes]:
    match unpack(message[1:], _ITEMS):
        case [number, payload] if type(number) is int and type(payload) is bytes:
            return number, payload
    raise ProtocolError("a malformed request")


def reply_topic(payload: bytes) -> str:
    return LARGE_REPLIES if len(payload) > limits.CHUNK_BYTES else REPLIES


def wrap_reply(header: ReplyHeader, payload: bytes) -> bytes:
    return pack((header.request, header.failure, payload))


def unwrap_reply(message: bytes) -> tuple[ReplyHeader, bytes]:
    match unpack(message, _ITEMS):
        case [request, failure, payload] if type(request) is int and type(payload) is bytes:
            if failure is None or type(failure) is str:
                return ReplyHeader(request, failure), payload
    raise ProtocolError("a malformed reply")


def is_stream_frame(kind: object, value: object) -> bool:
    return type(kind) is str and _STREAM_VALUES.get(kind) is type(value)


def wrap_stream_frame(stream: int, serial: int, kind: str, value: Any, code: str = "") -> bytes:
    return pack((stream, serial, kind, value, code) if code else (stream, serial, kind, value))


def unwrap_stream_frame(message: bytes) -> StreamFrame:
    match unpack(message, _ITEMS):
        case [int(stream), int(serial), kind, value] if is_stream_frame(kind, value):
            return StreamFrame(stream, serial, kind, value)
        case [int(stream), int(serial), "reset", str(reason), str(code)]:
            if re.fullmatch(CODE_PATTERN, code):
                return StreamFrame(stream, serial, RESET, reason, code)
    raise ProtocolError("a malformed frame of a stream")


def unwrap_cancel(message: bytes) -> int:
    match unpack(message, _ITEMS):
        case int(request):
            return request
    raise ProtocolError("a malformed cancellation")


INTERNAL_TOPICS: Final[dict[str, Callable[[bytes], Any]]] = {
    REPLIES: unwrap_reply,
    LARGE_REPLIES: unwrap_reply,
    STREAMS: unwrap_stream_frame,
    CANCELS: unwrap_cancel,
}

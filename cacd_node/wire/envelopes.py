"""Requests, replies and streams, as messages on channels. See docs/wire.md.

A request travels on its topic, in order with plain messages. Replies and streams have channels of
their own, whose topics no program can name, and they never wait in an inbox.
"""

from typing import Any, Final, NamedTuple

from cacd_node import limits
from cacd_node.errors import ProtocolError
from cacd_node.wire.framing import pack, unpack

REQUEST_MARK: Final = b"\xc1"  # msgpack never uses this byte, so no plain payload starts with it

REPLIES: Final = "\0replies"
LARGE_REPLIES: Final = "\0large replies"  # so that they hold up no small one
STREAMS: Final = "\0streams"
INTERNAL_TOPICS: Final = frozenset({REPLIES, LARGE_REPLIES, STREAMS})

# What the ends of a stream send_frame to each other, and the type of the value that goes with it.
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

_ITEMS = 4


class ReplyHeader(NamedTuple):
    """What makes a message a reply."""

    request: int
    failure: str | None = None  # the name of an exception; the payload is then its text


def wrap_request(number: int, payload: bytes) -> bytes:
    return REQUEST_MARK + pack((number, payload))


def unwrap_request(message: bytes) -> tuple[int, bytes]:
    match unpack(message[1:], _ITEMS):
        case [int(number), bytes(payload)]:
            return number, payload
    raise ProtocolError("a malformed request")


def reply_topic(payload: bytes) -> str:
    return LARGE_REPLIES if len(payload) > limits.CHUNK_BYTES else REPLIES


def wrap_reply(answer: ReplyHeader, payload: bytes) -> bytes:
    return pack((answer.request, answer.failure, payload))


def unwrap_reply(message: bytes) -> tuple[ReplyHeader, bytes]:
    match unpack(message, _ITEMS):
        case [int(request), None | str() as failure, bytes(payload)]:
            return ReplyHeader(request, failure), payload
    raise ProtocolError("a malformed reply")


def is_stream_frame(kind: object, value: object) -> bool:
    return type(kind) is str and _STREAM_VALUES.get(kind) is type(value)


def wrap_stream_frame(stream: int, serial: int, kind: str, value: Any) -> bytes:
    return pack((stream, serial, kind, value))


def unwrap_stream_frame(message: bytes) -> tuple[int, int, str, Any]:
    match unpack(message, _ITEMS):
        case [int(stream), int(serial), kind, value] if is_stream_frame(kind, value):
            return stream, serial, kind, value
    raise ProtocolError("a malformed part of a stream")

"""What peers forward: msgpack arrays, checked by hand because this is the hot path.

A `Packet` is routed towards a segment and records its path. A `Reply` retraces such a path, so
it needs no address and no lookup. Relays leave the `body` of both untouched. It is sealed end to
end for channels and probes; handshakes, the directory and bounces are in the clear.
"""

from functools import cache
from typing import Any, Final, NamedTuple, TypeVar, get_origin, get_type_hints

from cacd_node import limits
from cacd_node.errors import ProtocolError
from cacd_node.overlay.ring import BITS, RING
from cacd_node.wire.framing import unpack

# Kinds of Packet. The class of the same name is the body.
OPEN: Final = 1
DATA: Final = 2
PROBE: Final = 3
LOOKUP: Final = 4
INITIATE: Final = 5  # with a Handshake
SEEK: Final = 6
# Kinds of Reply.
FIRST_REPLY_KIND: Final = 16
ACCEPT: Final = 16
ACK: Final = 17
RESET: Final = 18
ECHO: Final = 19
ANSWER: Final = 20
BOUNCE: Final = 21
RESPOND: Final = 22  # with a Handshake
CLAIM: Final = 23

SESSION_NUMBER_BYTES: Final = 8

# Why a packet bounced.
NO_ROUTE: Final = "no route"
TTL_EXPIRED: Final = "TTL expired"
MOVED: Final = "the address is out of date"
OWNER_DOWN: Final = "the owner of the point is down"
NO_SESSION: Final = "it has forgotten the session"
STRANGER: Final = "it does not find this peer in the directory"
UNREACHABLE = (NO_ROUTE, TTL_EXPIRED)
BOUNCE_REASONS = (*UNREACHABLE, MOVED, OWNER_DOWN, NO_SESSION, STRANGER)


class Packet(NamedTuple):
    kind: int
    path: list[str]  # the peers that it has left, the source first
    ttl: int  # the most hops that it may take
    layout: int  # the epoch of the layout in which the address holds
    dst: str  # empty: whoever covers `start`
    start: int
    length: int
    walk: list[Any]  # the state of the paper's routing; empty under greedy routing
    body: bytes


class Reply(NamedTuple):
    kind: int
    route: list[str]  # the peers still to pass, the last one next
    src: str
    body: bytes


class Handshake(NamedTuple):
    message: bytes


class Open(NamedTuple):
    nonce: int
    topic: str
    stamp: int


class Accept(NamedTuple):
    nonce: int
    topic: str
    channel: int  # chosen by the receiver, so no earlier process of that name knows it
    stamp: int


class Data(NamedTuple):
    channel: int
    topic: str
    seq: int
    floor: int  # the sender has given up on everything below this
    stamp: int  # the sender's clock in microseconds, echoed to time the round trip
    total: int  # zero for whole messages; else the size of the one that this is a piece of
    offset: int
    parts: list[bytes]


class Ack(NamedTuple):
    channel: int
    topic: str
    expected: int  # everything below is in the inbox
    kept: int  # the chunk that this answers, if the receiver has it now; else -1
    stamp: int  # -1 if this answers no chunk, but says that there is room again
    hops: int
    full: bool  # the next chunk waits for room in the inbox


class Reset(NamedTuple):
    channel: int
    topic: str
    memory: float  # for this many seconds past, the receiver took nothing on a channel it forgot


class Probe(NamedTuple):
    number: int
    stamp: int


class Echo(NamedTuple):
    number: int
    stamp: int
    path: list[str]
    record: bytes  # signed


class Seek(NamedTuple):
    """Who covers this point?"""

    number: int


class Claim(NamedTuple):
    """The source of this reply does, or so it says."""

    number: int


class Lookup(NamedTuple):
    name: str
    replica: int
    cookie: bytes  # so that only a peer that has seen the question can answer it


class Answer(NamedTuple):
    name: str
    replica: int  # -1: unasked, from a destination that saw its old address on a packet
    cookie: bytes
    record: bytes  # signed; empty if the name is unknown


class Bounce(NamedTuple):
    kind: int
    dst: str
    reason: str
    about: bytes  # the body of a lookup, or the number of a session that is forgotten


_Fields = TypeVar("_Fields", bound=tuple[Any, ...])


@cache
def _field_types(shape: type) -> list[type]:
    return [get_origin(hint) or hint for hint in get_type_hints(shape).values()]


def _shaped(shape: type[_Fields], fields: object) -> _Fields:
    if type(fields) is not list or list(map(type, fields)) != _field_types(shape):
        raise ProtocolError(f"a malformed {shape.__name__}")
    return tuple.__new__(shape, fields)


def decode_body(shape: type[_Fields], body: bytes) -> _Fields:
    return _shaped(shape, unpack(body, limits.MAX_PACKET_ITEMS))


def is_packet(frame: bytes) -> bool:
    """Packets and replies are short arrays; a link's own messages are maps."""
    return b"\x90" <= frame[:1] <= b"\x9f"


def decode(frame: bytes) -> Packet | Reply:
    if len(frame) > limits.MAX_PACKET:
        raise ProtocolError(f"a packet of {len(frame)} bytes is over the limit")
    fields = unpack(frame, limits.MAX_PACKET_ITEMS)
    if type(fields) is list and len(fields) == len(Reply._fields):
        reply = _shaped(Reply, fields)
        _check_names(reply.route)
        return reply
    packet = _shaped(Packet, fields)
    _check_names(packet.path)
    if not (packet.path and 0 <= packet.start < RING and 0 < packet.length <= RING):
        raise ProtocolError("a packet with no source, or an address off the ring")
    if packet.ttl > limits.MAX_TTL:
        raise ProtocolError("a TTL over the limit")
    if packet.walk:
        _check_walk(packet.walk)
    return packet


def _check_names(names: list[str]) -> None:
    if len(names) > limits.MAX_TTL:
        raise ProtocolError("a path longer than any TTL")
    for name in names:
        if type(name) is not str or len(name) > limits.MAX_NAME:
            raise ProtocolError("a path with something other than names")


def _check_walk(walk: list[Any]) -> None:
    if list(map(type, walk)) == [bool, int, int, int]:
        _, bits, width, step = walk
        if 0 < width <= BITS and 0 <= bits < 1 << width and 0 <= step <= BITS:
            return
    raise ProtocolError("a malformed walk")

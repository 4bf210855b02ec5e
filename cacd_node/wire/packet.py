"""What peers forward: msgpack arrays, checked by hand because this is the hot path.

A `Packet` is routed towards a segment and records its path. A `Reply` retraces such a path, so
it needs no address and no lookup. Relays leave the `body` of both untouched. It is sealed end to
end for channels and probes; handshakes, the directory and bounces are in the clear.
"""

import struct
from functools import cache
from typing import Any, Final, NamedTuple, TypeVar, cast, get_origin, get_type_hints

from cacd_node import limits
from cacd_node.errors import Cause, Code, ProtocolError
from cacd_node.overlay.ring import BITS, RING
from cacd_node.wire.framing import pack, unpack

# Kinds of Packet. The class of the same name is the body.
OPEN: Final = 1
DATA: Final = 2
PROBE: Final = 3
LOOKUP: Final = 4
INITIATE: Final = 5  # with a Handshake
SEEK: Final = 6
PUNCH: Final = 7
BULK: Final = 8  # with a Data, and then its parts
REGISTER: Final = 9
DISCOVER: Final = 10
DEPOSIT: Final = 11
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
REJECT: Final = 24
AGREE: Final = 25  # with a Punch
GO_AWAY: Final = 26
REGISTERED: Final = 27
INSTANCES: Final = 28
FORBID: Final = 29  # with a Reject
VACANCY: Final = 30

KEEPALIVE: Final = 0  # the number of a Probe that only asks for a sign of life

SESSION_NUMBER_BYTES: Final = 8

# A Bulk packet's frame may be this, the packet with an empty body, and then the body.
_SPLIT = struct.Struct(">cH")  # the mark, and the length of that packet
_SPLIT_MARK = b"\xc1"  # msgpack never uses this byte

# Release 0.1.0 has no codes. It sends and expects exactly these texts in their place.
BOUNCE_TEXTS: Final[dict[str, str]] = {
    Code.NO_ROUTE: "no route",
    Code.TTL_EXPIRED: "TTL expired",
    Code.OLD_ADDRESS: "the address is out of date",
    Code.OWNER_DOWN: "the owner of the point is down",
    Code.NO_SESSION: "it has forgotten the session",
    Code.STRANGER: "it does not find this peer in the directory",
}
_BOUNCE_CODES: Final = {text: code for code, text in BOUNCE_TEXTS.items()}
UNREACHABLE: Final = (Code.NO_ROUTE, Code.TTL_EXPIRED)


class Packet(NamedTuple):
    kind: int
    path: list[str]  # the peers that it has left, the source first
    ttl: int  # the most hops that it may take
    layout: int  # the epoch of the layout in which the address holds
    dst: str  # empty: whoever covers `start`
    start: int
    length: int
    walk: list[Any]  # the state of the paper's routing; empty under greedy routing
    body: bytes  # That of a Bulk packet may be a view of its frame.
    transit: list[int] = []  # noqa: RUF012  # left out unless it began outside the ring of `dst`


class Reply(NamedTuple):
    kind: int
    route: list[str]  # the peers still to pass, the last one next
    src: str
    body: bytes


class Handshake(NamedTuple):
    message: bytes
    key: bytes = b""  # the initiator's, so that the responder's lookup need not come first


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
    parts: list[bytes]  # With none, this only asks for an acknowledgement.
    # These are stamps, one for each request among the parts, or -1 for one with no deadline.
    deadlines: list[int] = []  # noqa: RUF012
    opens: bool = False  # `channel` is the sender's nonce, and the receiver may not know it yet.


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


class Reject(NamedTuple):
    """The receiver does not understand, offer or allow this chunk, and takes none of it."""

    channel: int
    topic: str
    seq: int


class GoAway(NamedTuple):
    """The receiver is stopping, and takes nothing more."""

    channels: list[int]  # all that it has of this sender
    expected: list[int]  # for each, the first chunk that it has not taken
    memory: float  # as in a Reset, for any other channel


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
    leaf: str = ""  # left out unless the point is this leaf's


class Punch(NamedTuple):
    """The first of two times the route, and the second says to dial."""

    stamp: int
    dial: bool


class Lookup(NamedTuple):
    name: str
    replica: int
    cookie: bytes  # so that only a peer that has seen the question can answer it


class Answer(NamedTuple):
    name: str
    replica: int  # -1: unasked, from a destination that saw its old address on a packet
    cookie: bytes
    record: bytes  # signed; empty if the name is unknown


class Vacancy(NamedTuple):
    """A stand-in's answer to a peer that looks up its own name."""

    replica: int
    cookie: bytes
    epoch: int  # of the record that it holds; -1 if it has none


class Deposit(NamedTuple):
    record: bytes  # signed


class Register(NamedTuple):
    offer: bytes  # signed


class Registered(NamedTuple):
    service: str
    number: int  # of the offer
    is_kept: bool  # False: the service or the replica has too many.


class Discover(NamedTuple):
    service: str
    replica: int
    cookie: bytes
    digest: bytes = b""  # of the list that the asker has


class Instances(NamedTuple):
    service: str
    replica: int
    cookie: bytes
    digest: bytes  # If it is the asker's, the arrays are empty.
    names: list[str]
    zones: list[str]  # The name of each one's, or an empty string.
    incarnations: list[int]


class Bounce(NamedTuple):
    kind: int
    dst: str
    reason: str  # a code, or its text if the bounce has crossed a link of 0.1.0
    about: bytes  # the body of a lookup, or the number of a session that is forgotten

    @property
    def code(self) -> str:
        return _BOUNCE_CODES.get(self.reason, self.reason)

    def without_code(self) -> "Bounce":
        return self._replace(reason=BOUNCE_TEXTS.get(self.reason, self.reason))


def bounce_cause(code: str) -> Cause:
    """A bounce is not authenticated, so no text of an unknown one is shown."""
    if code in BOUNCE_TEXTS:
        return Cause(code, BOUNCE_TEXTS[code])
    return Cause(Code.BOUNCED, "a relay of a later release turned it back")


_Fields = TypeVar("_Fields", bound=tuple[Any, ...])


@cache
def _field_types(shape: type) -> list[type]:
    return [get_origin(hint) or hint for hint in get_type_hints(shape).values()]


_PACKET_IN_A_RING = _field_types(Packet)[:-1]


def _shaped(shape: type[_Fields], fields: object) -> _Fields:
    if type(fields) is not list or [*map(type, fields)] != _field_types(shape):
        # A sender that lacks a feature leaves out the items at the end that belong to it.
        defaults = [*vars(shape)["_field_defaults"].values()]
        missing = len(_field_types(shape)) - len(fields) if type(fields) is list else 0
        fields = fields + defaults[-missing:] if type(fields) is list and missing > 0 else []
        if list(map(type, fields)) != _field_types(shape):
            raise ProtocolError(f"a malformed {shape.__name__}")
    return tuple.__new__(shape, fields)


def decode_body(shape: type[_Fields], body: bytes) -> _Fields:
    return _shaped(shape, unpack(body, limits.MAX_PACKET_ITEMS))


def is_packet(frame: bytes) -> bool:
    """Packets and replies are short arrays; a link's own messages are maps."""
    return b"\x90" <= frame < b"\xa0" or frame[:1] == _SPLIT_MARK


def split_header(fields: tuple[Any, ...]) -> bytes:
    """What goes before the body of a Bulk packet, which a relay then neither parses nor packs."""
    header = pack(fields)
    return _SPLIT.pack(_SPLIT_MARK, len(header)) + header


def _decode_split(frame: bytes) -> Packet:
    end = _SPLIT.size + int.from_bytes(frame[1 : _SPLIT.size])
    header = frame[_SPLIT.size : end]
    is_split_once = frame.startswith(_SPLIT_MARK) and not header.startswith(_SPLIT_MARK)
    packet = decode(header) if is_split_once else None
    if not (isinstance(packet, Packet) and packet.kind == BULK and not packet.body):
        raise ProtocolError("a malformed header before a body")
    return packet._replace(body=cast(bytes, memoryview(frame)[end:]))


def decode(frame: bytes) -> Packet | Reply:
    if len(frame) > limits.MAX_PACKET:
        raise ProtocolError(f"a packet of {len(frame)} bytes is over the limit")
    if frame >= _SPLIT_MARK:
        return _decode_split(frame)
    fields = unpack(frame, limits.MAX_PACKET_ITEMS)
    types = [*map(type, fields)] if type(fields) is list else None
    if types == _PACKET_IN_A_RING:
        fields.append([])
    elif types and len(types) == len(Reply._fields):
        reply = _shaped(Reply, fields)
        _check_names(reply.route)
        return reply
    else:
        transit = _shaped(Packet, fields).transit
        if transit and ([*map(type, transit)] != [int] * 5 or min(transit) < 0):
            raise ProtocolError("a malformed transit")
    _, path, ttl, _, _, start, length, walk, _, _ = fields
    _check_names(path)
    if not (path and 0 <= start < RING and 0 < length <= RING):
        raise ProtocolError("a packet with no source, or an address off the ring")
    if ttl > limits.MAX_TTL:
        raise ProtocolError("a TTL over the limit")
    if walk:
        _check_walk(walk)
    return tuple.__new__(Packet, fields)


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

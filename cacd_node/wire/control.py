"""The messages between a peer and its coordinator, and those that set up a link."""

from typing import Annotated, Literal

from pydantic import Field, TypeAdapter

from cacd_node import limits
from cacd_node.errors import CODE_PATTERN
from cacd_node.wire.members import SELECTOR_PATTERN
from cacd_node.wire.model import (
    PROTOCOL_VERSION,
    Candidate,
    Candidates,
    Host,
    Key,
    Moment,
    Name,
    Number,
    Port,
    Reason,
    Seconds,
    Services,
    Tags,
    WireModel,
)

DEFAULT_PORT = 7400
REVOKED = "this peer's key has been revoked; to join again, use a new state folder"

# --- From the coordinator


class Greeting(WireModel):
    type: Literal["greeting"] = "greeting"
    version: int = PROTOCOL_VERSION
    authority: bytes  # its certificate, as DER
    nonce: bytes
    features: Number = 0


class Welcome(WireModel):
    type: Literal["welcome"] = "welcome"
    name: Name
    certificate: bytes
    policy: Number = 0  # the serial of the coordinator's


class Renewal(WireModel):
    type: Literal["renewal"] = "renewal"
    certificate: bytes


class Revoke(WireModel):
    """Also passed from neighbour to neighbour."""

    type: Literal["revoke"] = "revoke"
    revocations: bytes  # signed


class Enforce(WireModel):
    """Also given to a neighbour that asks, and to a coordinator that has an older one."""

    type: Literal["enforce"] = "enforce"
    policy: bytes  # signed


class Refusal(WireModel):
    type: Literal["refusal"] = "refusal"
    reason: Reason
    final: bool  # false: try again later
    code: Annotated[str, Field(pattern=f"^{CODE_PATTERN}$")] = ""


class Assign(WireModel):
    type: Literal["assign"] = "assign"
    assignment: bytes  # signed
    is_difference: bool = False  # from the last one on this connection, staged or not


class Stage(WireModel):
    """Open the links of this assignment, but wait for Switch."""

    type: Literal["stage"] = "stage"
    assignment: bytes  # signed
    spread: Annotated[float, Field(ge=0, le=60)]  # seconds, over which to dial
    is_difference: bool = False


class Switch(WireModel):
    type: Literal["switch"] = "switch"
    epoch: Number


class PassOn(WireModel):
    """The assignment of a neighbour that cannot reach the coordinator."""

    type: Literal["pass_on"] = "pass_on"
    name: Name
    assignment: bytes


class Found(WireModel):
    type: Literal["found"] = "found"
    name: Name
    record: bytes  # signed; empty if the name is unknown, or is that of an absent member
    absent_for: Annotated[float, Field(ge=0)] | None = None  # seconds; None: it is no member
    last_seen: Moment | None = None
    stopped: Number = 0  # the incarnation that said so when it left, and took nothing after that
    session_key: Key | None = None  # of an absent member


class Members(WireModel):
    """The next page of a list, or of its changes. Another comes once `watch` is repeated."""

    type: Literal["members"] = "members"
    number: Number
    entries: bytes  # packed, since a message has room for few arrays
    is_whole: bool  # Every member of the list has now been given.
    time: Moment


class Beat(WireModel):
    """Answers a pulse. Every change up to `epoch` that concerns the peer was sent before it."""

    type: Literal["beat"] = "beat"
    epoch: Number
    warning: Reason = ""  # for the peer's operator
    time: Moment = 0
    pause: Seconds = 0  # for which the peer need not pulse, if its links stay up


class Measure(WireModel):
    """Dial that peer, time some pings, and hang up."""

    type: Literal["measure"] = "measure"
    number: Number
    name: Name
    candidates: Candidates


class RollCall(WireModel):
    """Another process asks for this peer's name. A pulse is no answer: it may be an old one."""

    type: Literal["roll_call"] = "roll_call"
    number: Number


class Farewell(WireModel):
    type: Literal["farewell"] = "farewell"


# --- To the coordinator


class Join(WireModel):
    type: Literal["join"] = "join"
    version: int = PROTOCOL_VERSION
    name: Name
    any_suffix: bool  # the name is only a default
    key: Key
    session_key: Key
    proof: bytes  # the key's signature over the greeting and the session key
    secret: bytes  # of the token; empty without one
    certificate: bytes  # lets an ephemeral peer back in after an eviction; empty at first
    incarnation: Number  # tells this process from others with the same key
    ephemeral: bool
    host: Host | None  # None: the address that the coordinator sees
    port: Port
    release: Annotated[str, Field(pattern=r"^[0-9A-Za-z.+!-]{0,64}$")] = "0.1.0"  # which names none
    features: Number = 0
    candidates: list[Candidate] = Field(default_factory=list, max_length=limits.MAX_CANDIDATES)
    zone: Name | None = None  # None: the nearest
    relay: bool = True
    tags: Tags = Field(default_factory=list)  # that it asks for
    policy: Number = 0  # the serial of the one that it holds


class Pulse(WireModel):
    type: Literal["pulse"] = "pulse"
    linked: Annotated[list[Name], Field(max_length=limits.MAX_PULSE_NAMES)]
    round_trip: Seconds = 0  # the median of its links in the ring


class Measured(WireModel):
    type: Literal["measured"] = "measured"
    number: Number
    address: Candidate | None  # None: no address led to that peer
    round_trip: Seconds = 0
    trouble: Reason = ""


class Present(WireModel):
    type: Literal["present"] = "present"
    number: Number  # of the roll call


class Report(WireModel):
    """Messages that the application has sent since the last report, by destination."""

    type: Literal["report"] = "report"
    sent: Annotated[
        dict[Name, Annotated[float, Field(ge=0, le=limits.MAX_REPORT_COUNT)]],
        Field(max_length=limits.MAX_REPORT_NAMES),
    ]
    # For operators alone.
    delivered: Number = 0
    hops: Number = 0  # of the delivered messages together
    relayed: Number = 0  # packets


class Staged(WireModel):
    """The links of a staged assignment are up."""

    type: Literal["staged"] = "staged"
    epoch: Number


class Find(WireModel):
    type: Literal["find"] = "find"
    name: Name


class Watch(WireModel):
    """A new number asks for a list, and a known one for its next page."""

    type: Literal["watch"] = "watch"
    number: Number
    selector: Annotated[str, Field(pattern=f"^{SELECTOR_PATTERN}$")]


class Unwatch(WireModel):
    type: Literal["unwatch"] = "unwatch"
    number: Number


class Serving(WireModel):
    """All the services that the peer offers now."""

    type: Literal["serving"] = "serving"
    services: Services


class Leave(WireModel):
    type: Literal["leave"] = "leave"


# --- Between neighbours


class Hello(WireModel):
    type: Literal["hello"] = "hello"
    version: int = PROTOCOL_VERSION
    incarnation: Number
    revocations: Number  # the serial of its list
    serial: Number  # from the lower name: of two connections, the higher serial is the link
    features: Number = 0


class DialBack(WireModel):
    """Asks a neighbour to try the address at which its assignment has the asker."""

    type: Literal["dial_back"] = "dial_back"


class DialledBack(WireModel):
    type: Literal["dialled_back"] = "dialled_back"
    trouble: Reason | None


class Ping(WireModel):
    """It may come before a Hello, on a connection that only measures."""

    type: Literal["ping"] = "ping"
    stamp: Number


class Pong(WireModel):
    type: Literal["pong"] = "pong"
    stamp: Number


class Heartbeats(WireModel):
    """From now on, the sender may be silent for longer than usual, or no longer may."""

    type: Literal["heartbeats"] = "heartbeats"
    are_rare: bool


class Ticket(WireModel):
    """Asks a relay to keep a link that is not in its assignment."""

    type: Literal["ticket"] = "ticket"
    record: bytes  # the sender's own, signed, which names that relay as a home


class Neighbours(WireModel):
    type: Literal["neighbours"] = "neighbours"
    neighbourhood: bytes  # the sender's own, signed


class HasPolicy(WireModel):
    type: Literal["has_policy"] = "has_policy"
    serial: Number


class WantsPolicy(WireModel):
    type: Literal["wants_policy"] = "wants_policy"


FromCoordinator = (
    Greeting
    | Welcome
    | Renewal
    | Revoke
    | Enforce
    | Refusal
    | Assign
    | Stage
    | Switch
    | PassOn
    | Found
    | Members
    | Beat
    | Measure
    | RollCall
    | Farewell
)
ToCoordinator = (
    Join
    | Pulse
    | Measured
    | Present
    | Report
    | Staged
    | Find
    | Watch
    | Unwatch
    | Serving
    | Enforce
    | Leave
)
PolicyNews = HasPolicy | WantsPolicy | Enforce
LinkNews = PassOn | Revoke | DialBack | DialledBack | Ticket | Neighbours | PolicyNews
OnLink = Hello | Refusal | Ping | Pong | Heartbeats | LinkNews

_BY_TYPE = Field(discriminator="type")
FROM_COORDINATOR: TypeAdapter[FromCoordinator] = TypeAdapter(Annotated[FromCoordinator, _BY_TYPE])
TO_COORDINATOR: TypeAdapter[ToCoordinator] = TypeAdapter(Annotated[ToCoordinator, _BY_TYPE])
ON_LINK: TypeAdapter[OnLink] = TypeAdapter(Annotated[OnLink, _BY_TYPE])

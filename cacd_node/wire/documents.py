"""What is signed, all but an offer by the coordinator. Some of it is a stored format too."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from cacd_node import limits
from cacd_node.overlay.ring import RING, Segment
from cacd_node.overlay.topology import Border, Exits, Neighbour, View
from cacd_node.wire.model import (
    Candidates,
    Host,
    Key,
    Name,
    Number,
    Port,
    Tags,
    WireModel,
    addresses_of,
)
from cacd_node.wire.names import NAME_PATTERN, Address
from cacd_node.wire.subjects import KEY_PREFIX

Point = Annotated[int, Field(ge=0, lt=RING)]
Length = Annotated[int, Field(ge=4, le=RING)]
Offered = Annotated[str, Field(pattern=f"^({KEY_PREFIX})?{NAME_PATTERN}$")]  # a service, or a key
Zone = Annotated[int, Field(ge=0, lt=limits.MAX_ZONES)]

ANY_LAYOUT = 0  # for a point in another zone; it is also the layout of a leaf, which has none


class Document(WireModel):
    # Signed along with the body, so that one kind of document never passes for another.
    PURPOSE: ClassVar[bytes]


class Placed(WireModel):
    name: Name
    key: Key  # Ed25519: in its certificate
    session_key: Key  # X25519: for end-to-end sessions
    start: Point
    length: Length
    zone: Zone = 0
    leaf: bool = False
    # Those of a leaf, or where the uplink of a site's member may lead. Spares come last.
    homes: list[Name] = Field(default_factory=list, max_length=limits.MAX_HOMES)
    tags: Tags = Field(default_factory=list)

    @property
    def segment(self) -> Segment:
        return Segment(self.start, self.length)


class Record(Document, Placed):
    """A directory entry: where a name is, and whose key it is."""

    PURPOSE = b"cacd record 1"

    epoch: Number  # of its last change
    layout: Number  # the epoch of its zone's last full re-plan, which the segment belongs to


class Revocations(Document):
    """Both keys of every peer that was ever revoked. The list with the highest serial holds."""

    PURPOSE = b"cacd revocations 1"

    serial: Number
    keys: Annotated[list[Key], Field(max_length=2 * limits.MAX_REVOKED)]
    # An old record still verifies, so these overrule it: a session key, an epoch, and its tags.
    retagged: list[tuple[Key, Number, Tags]] = Field(
        default_factory=list, max_length=limits.MAX_RETAGGED
    )


class Offer(Document):
    """A peer serves or subscribes, or no longer does. It signs this with its record's key."""

    PURPOSE = b"cacd offer 1"

    service: Offered
    record: bytes  # signed
    zone_name: Name | None
    incarnation: Number  # random, for each time that the peer begins to offer this
    number: Number  # Within one incarnation, the highest holds.
    lifetime: Annotated[float, Field(ge=0, le=60)]  # seconds; zero withdraws it


class Neighbourhood(Document):
    """The segments of a peer's neighbours in its ring. The peer itself tells them."""

    PURPOSE = b"cacd neighbourhood 1"

    name: Name
    layout: Number
    segments: list[tuple[Point, Length]]


class Contact(Placed):
    """A neighbour."""

    host: Host
    port: Port
    kinds: Number
    beyond: list[tuple[Point, Length]]  # empty if it will show its Neighbourhood
    candidates: Candidates | None = None  # empty: it cannot be dialled from here
    layout: Number | None = None  # given only if the two are not in one ring
    punch: bool = False  # neither can be dialled, so they try a simultaneous open

    @property
    def address(self) -> Address:
        return Address(self.host, self.port)

    @property
    def addresses(self) -> tuple[Address, ...]:
        return (self.address,) if self.candidates is None else addresses_of(self.candidates)


class Home(WireModel):
    """It has no segment here, so that a re-plan of its ring concerns none of its leaves."""

    name: Name
    key: Key
    candidates: Candidates


class Zones(WireModel):
    """What a peer needs to know of the other zones."""

    public: list[Zone]  # those that are no sites
    homes: list[Home]
    routes: list[tuple[Zone, list[Zone]]] = Field(default_factory=list)
    borders: list[tuple[Zone, Name, Point, Length, bool]] = Field(default_factory=list)
    across: list[tuple[Zone, list[Name]]] = Field(default_factory=list)
    leaves: list[tuple[Point, Name]] = Field(default_factory=list)  # whose codewords lead here

    def exits(self, zone: int) -> Exits:
        borders: dict[int, list[Border]] = {}
        for towards, name, start, length, is_spare in self.borders:
            borders.setdefault(towards, []).append(Border(name, Segment(start, length), is_spare))
        return Exits(zone, zone not in self.public, dict(self.routes), borders, dict(self.across))


class Assignment(Document, Placed):
    """One peer's place and neighbourhood."""

    PURPOSE = b"cacd assignment 1"

    epoch: Number
    layout: Number
    routing: Literal["greedy", "paper"]
    record: bytes  # its own, signed
    neighbours: list[Contact]
    serves: dict[Name, bytes]  # signed records
    zone_name: Name | None = None
    zones: Zones | None = None  # None: the overlay is one ring
    neighbourhood: bytes = b""  # its own, signed

    def view(self) -> View:
        neighbours = {
            each.name: Neighbour(each.name, each.segment, tuple(map(Segment._make, each.beyond)))
            for each in self.neighbours
            if each.layout is None
        }
        exits = self.zones.exits(self.zone) if self.zones and not self.leaf else None
        return View(self.name, self.segment, neighbours, exits)

"""What the coordinator signs. Peers save assignments, so this is a stored format too."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from cacd_node import limits
from cacd_node.overlay.ring import RING, Segment
from cacd_node.overlay.topology import Neighbour, View
from cacd_node.wire.model import Host, Key, Name, Number, Port, WireModel
from cacd_node.wire.names import Address

Point = Annotated[int, Field(ge=0, lt=RING)]
Length = Annotated[int, Field(ge=4, le=RING)]


class Document(WireModel):
    # Signed along with the body, so that one kind of document never passes for another.
    PURPOSE: ClassVar[bytes]


class Placed(WireModel):
    name: Name
    key: Key  # Ed25519: in its certificate
    session_key: Key  # X25519: for end-to-end sessions
    start: Point
    length: Length

    @property
    def segment(self) -> Segment:
        return Segment(self.start, self.length)


class Record(Document, Placed):
    """A directory entry: where a name is, and whose key it is."""

    PURPOSE = b"cacd record 1"

    epoch: Number  # of its last change
    layout: Number  # the epoch of the last full re-plan, which the segment belongs to


class Revocations(Document):
    """Both keys of every peer that was ever revoked. The list with the highest serial holds."""

    PURPOSE = b"cacd revocations 1"

    serial: Number
    keys: Annotated[list[Key], Field(max_length=2 * limits.MAX_REVOKED)]


class Contact(Placed):
    """A neighbour."""

    host: Host
    port: Port
    kinds: Number
    beyond: list[tuple[Point, Length]]

    @property
    def address(self) -> Address:
        return Address(self.host, self.port)


class Assignment(Document, Placed):
    """One peer's place and neighbourhood."""

    PURPOSE = b"cacd assignment 1"

    epoch: Number
    layout: Number
    routing: Literal["greedy", "paper"]
    record: bytes  # its own, signed
    neighbours: list[Contact]
    serves: dict[Name, bytes]  # signed records

    def view(self) -> View:
        neighbours = {
            each.name: Neighbour(each.name, each.segment, tuple(map(Segment._make, each.beyond)))
            for each in self.neighbours
        }
        return View(self.name, self.segment, neighbours)

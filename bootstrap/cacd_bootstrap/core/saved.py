"""What survives a restart, as keys and msgpack values. This is a stored format.

authority        SavedAuthority
head             Head
token/HASH       SavedToken, under the SHA-256 of its secret
revoked          SavedRevocations
name/NAME        Binding, for every name that is taken
former/NAME      Binding, of the last ephemeral peer of that name, which has gone
place/NAME       Place, for every peer that is placed
zone/NUMBER      SavedZone, for every ring, unless the overlay is flat
direct/A/B       nothing: the key is the link
bridge/A/B       likewise
format           "2" while there are zones or leaves, so that a release without them does not start
policy           SavedPolicy, while one is in force; a release without policies then does not start
demand           DemandClock
demand/NAME      DemandRow, what that peer has sent

Unknown keys and fields are kept, so that a rollback loses nothing that a later release stored.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, NamedTuple, Self, TypeVar

from pydantic import ConfigDict, Field, ValidationError

from cacd_bootstrap.core.authority import Authority
from cacd_node import limits as wire_limits
from cacd_node.errors import ProtocolError, StateError
from cacd_node.overlay.ring import MASK, RING, Segment
from cacd_node.overlay.topology import Pair
from cacd_node.wire.documents import Placed, Revocations, Zone
from cacd_node.wire.framing import unpack
from cacd_node.wire.model import (
    Candidates,
    Host,
    Key,
    Moment,
    Name,
    Number,
    Port,
    Seconds,
    Tags,
    WireModel,
)
from cacd_node.wire.names import Address, quoted
from cacd_node.wire.policy import Rule

Routing = Literal["greedy", "paper"]

_Amount = Annotated[float, Field(ge=0, allow_inf_nan=False)]
_Epoch = Annotated[int, Field(ge=0, lt=1 << 62)]
_Value = TypeVar("_Value", bound=WireModel)


class Stored(WireModel):
    """Derive a new value from the old one, because a fresh one lacks the unknown fields."""

    model_config = ConfigDict(extra="allow")

    def updated(self, **changes: object) -> Self:
        return self.model_copy(update=changes)


class SavedAuthority(Stored):
    seed: Key = Field(repr=False)
    certificate: bytes
    # The serial of the policy's last removal. Release 0.1.0 would take a new entry for damage.
    policy_removed: Number = 0


class Head(Stored):
    epoch: _Epoch = 0
    layout: _Epoch = 0  # the latest of any zone
    routing: Routing = "greedy"
    staged: _Epoch = 0  # the number of a plan that peers may hold, but that is not in force
    restored: bool = False  # true from a restore until a coordinator starts
    zone_name: Name | None = None  # that --zone gave to zone 0


class SavedToken(Stored):
    created: Moment
    expires: Moment | None = None
    single_use: bool = False
    ephemeral: bool = False  # this overrides what its peers say of themselves
    spent: bool = False
    tags: Tags = Field(default_factory=list)  # of the peers that it admits


class SavedRevocations(Stored, Revocations):
    pass


class SavedPolicy(Stored):
    serial: Number
    rules: list[Rule]
    text: str  # empty if a peer has given it back
    admits_old: bool  # peers that cannot enforce it


class Binding(Stored):
    key: Key
    session_key: Key
    ephemeral: bool
    tags: Tags = Field(default_factory=list)
    asked_tags: Tags = Field(default_factory=list)  # those that it last gave itself
    last_seen: Moment | None = None  # None while it is online, or if that is not known
    last_zone: Name | None = None


class Whereabouts(NamedTuple):
    """What a peer has said of itself, and what surveys have found. Each is a field of its place."""

    host: str
    port: int
    candidates: list[str]  # a peer of 0.1.0 has none
    seen: str  # the host from which it connects
    features: int
    asked_zone: str | None
    asked_leaf: bool
    zone: int = 0
    leaf: bool = False
    public: bool = False  # it has been dialled from outside its zone
    surveyed: bool = False  # false: it is in its zone for want of a better, and is no landmark

    @property
    def address(self) -> Address:
        return Address(self.host, self.port)


class Place(Stored, Placed):
    host: Host
    port: Port
    epoch: _Epoch  # when its record last changed
    basis: bytes  # the fingerprint of the demand that laid it out; empty if none did
    candidates: Candidates = Field(default_factory=list)
    seen: str = ""
    features: Number = 0
    asked_zone: Name | None = None
    asked_leaf: bool = False
    public: bool = False
    surveyed: bool = False

    @property
    def address(self) -> Address:
        return Address(self.host, self.port)

    @property
    def whereabouts(self) -> Whereabouts:
        return Whereabouts._make(getattr(self, field) for field in Whereabouts._fields)

    def revised(self, epoch: int, /, **fields: Any) -> Self:
        """Returns itself if nothing changes. A change to its record makes that one of `epoch`."""
        changes = {key: value for key, value in fields.items() if getattr(self, key) != value}
        if changes.keys() & Placed.model_fields.keys():
            changes["epoch"] = epoch
        return self.updated(**changes) if changes else self


class SavedZone(Stored):
    name: Name
    is_named: bool = False  # by --zone, so it never merges
    layout: _Epoch = 0
    round_trips: list[tuple[Zone, Seconds]] = Field(default_factory=list)  # to those it can dial


def unnamed_zone(number: int) -> SavedZone:
    return SavedZone(name=f"zone-{number}")


class DemandClock(Stored):
    age: _Amount = 0  # in half-lives


class DemandRow(Stored):
    age: _Amount  # the DemandClock's age when the weights were recorded
    weights: dict[Name, _Amount]

    @property
    def total(self) -> float:
        return sum(self.weights.values())


@dataclass
class Saved:
    authority: Authority | None = None
    authority_entry: SavedAuthority | None = None
    head: Head = field(default_factory=Head)
    tokens: dict[str, SavedToken] = field(default_factory=dict)
    revocations: SavedRevocations = field(
        default_factory=lambda: SavedRevocations(serial=0, keys=[])
    )
    policy: SavedPolicy | None = None
    bindings: dict[str, Binding] = field(default_factory=dict)
    former: dict[str, Binding] = field(default_factory=dict)
    places: dict[str, Place] = field(default_factory=dict)
    zones: dict[int, SavedZone] = field(default_factory=dict)
    direct: set[Pair] = field(default_factory=set)
    bridges: set[Pair] = field(default_factory=set)
    demand_clock: DemandClock = field(default_factory=DemandClock)
    demand: dict[str, DemandRow] = field(default_factory=dict)

    @classmethod
    def parse(cls, entries: Mapping[str, bytes]) -> Self:
        """Only a store with nothing in it has no authority."""
        saved = cls()
        for key, value in sorted(entries.items()):
            try:
                saved._add(key, value)
            except (ProtocolError, ValidationError, ValueError):
                raise StateError(f"the entry {quoted(key)} cannot be read") from None
        if entries and not {"authority", "head"} <= entries.keys():
            raise StateError("its authority or its epoch is missing")
        saved._check_places()
        return saved

    @property
    def policy_serial(self) -> int:
        removed = self.authority_entry.policy_removed if self.authority_entry else 0
        return self.policy.serial if self.policy else removed

    def _add(self, key: str, value: bytes) -> None:
        match key.split("/"):
            case ["authority"]:
                stored = self.authority_entry = _decode(SavedAuthority, value)
                self.authority = Authority(stored.seed, stored.certificate)
            case ["head"]:
                self.head = _decode(Head, value)
            case ["token", digest]:
                self.tokens[digest] = _decode(SavedToken, value)
            case ["revoked"]:
                self.revocations = _decode(SavedRevocations, value)
            case ["policy"]:
                self.policy = _decode(SavedPolicy, value)
            case ["name" | "former" as kind, name]:
                (self.bindings if kind == "name" else self.former)[name] = _decode(Binding, value)
            case ["place", name]:
                self.places[name] = _decode(Place, value)
            case ["zone", number]:
                self.zones[int(number)] = _decode(SavedZone, value)
            case ["direct" | "bridge" as kind, a, b]:
                (self.direct if kind == "direct" else self.bridges).add((a, b))
            case ["demand"]:
                self.demand_clock = _decode(DemandClock, value)
            case ["demand", name]:
                self.demand[name] = _decode(DemandRow, value)

    def _check_places(self) -> None:
        rings: dict[int, list[Segment]] = {}
        relays = {name for name, place in self.places.items() if not place.leaf}
        for name, place in self.places.items():
            binding = self.bindings.get(name)
            if binding is None or (place.name, place.key) != (name, binding.key):
                raise StateError(f"{quoted(name)} is placed but was never admitted")
            if not relays.issuperset(place.homes):
                raise StateError(f"a home of {quoted(name)} is no relay")
            if not place.leaf:
                rings.setdefault(place.zone, []).append(place.segment)
        if not all(map(relays.issuperset, self.bridges)):
            raise StateError("an end of a bridge is no relay")
        for segments in rings.values():
            starts = sorted(start for start, _ in segments)
            ends = sorted((start + length) & MASK for start, length in segments)
            if starts != ends or sum(length for _, length in segments) != RING:
                raise StateError("its segments do not tile the ring")
        if rings.keys() == {0} and not self.zones:
            given = self.head.zone_name
            zone = SavedZone(name=given, is_named=True) if given else unnamed_zone(0)
            self.zones[0] = zone.updated(layout=self.head.layout)
        if rings.keys() != self.zones.keys():
            raise StateError("its zones are not those of its rings")


def _decode(kind: type[_Value], value: bytes) -> _Value:
    return kind.model_validate(unpack(value, wire_limits.MAX_CONTROL_ITEMS))

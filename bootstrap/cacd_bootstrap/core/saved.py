"""What survives a restart, as keys and msgpack values. This is a stored format.

authority        SavedAuthority
head             Head
token/HASH       SavedToken, under the SHA-256 of its secret
revoked          SavedRevocations
name/NAME        Binding, for every name that is taken
former/NAME      Binding, of the last ephemeral peer of that name, which has gone
place/NAME       Place, for every peer on the ring
direct/A/B       nothing: the key is the link
demand           DemandClock
demand/NAME      DemandRow, what that peer has sent

Unknown keys and fields are kept, so that a rollback loses nothing that a later release stored.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, Literal, Self, TypeVar

from pydantic import ConfigDict, Field, ValidationError

from cacd_bootstrap.core.authority import Authority
from cacd_node import limits as wire_limits
from cacd_node.errors import ProtocolError, StateError
from cacd_node.overlay.ring import MASK, RING
from cacd_node.overlay.topology import Pair
from cacd_node.wire.documents import Placed, Revocations
from cacd_node.wire.framing import unpack
from cacd_node.wire.model import Host, Key, Name, Port, WireModel
from cacd_node.wire.names import Address, quoted

Routing = Literal["greedy", "paper"]

_Amount = Annotated[float, Field(ge=0, allow_inf_nan=False)]
_Epoch = Annotated[int, Field(ge=0, lt=1 << 62)]
_Moment = Annotated[float, Field(ge=0, lt=2**36)]  # Unix time
_Value = TypeVar("_Value", bound=WireModel)


class Stored(WireModel):
    """Derive a new value from the old one, because a fresh one lacks the unknown fields."""

    model_config = ConfigDict(extra="allow")

    def updated(self, **changes: object) -> Self:
        return self.model_copy(update=changes)


class SavedAuthority(Stored):
    seed: Key = Field(repr=False)
    certificate: bytes


class Head(Stored):
    epoch: _Epoch = 0
    layout: _Epoch = 0
    routing: Routing = "greedy"
    staged: _Epoch = 0  # the number of a plan that peers may hold, but that is not in force
    restored: bool = False  # true from a restore until a coordinator starts


class SavedToken(Stored):
    created: _Moment
    expires: _Moment | None = None
    single_use: bool = False
    ephemeral: bool = False  # this overrides what its peers say of themselves
    spent: bool = False


class SavedRevocations(Stored, Revocations):
    pass


class Binding(Stored):
    key: Key
    session_key: Key
    ephemeral: bool


class Place(Stored, Placed):
    host: Host
    port: Port
    epoch: _Epoch  # when its segment last changed
    basis: bytes  # the fingerprint of the demand that laid it out; empty if none did

    @property
    def address(self) -> Address:
        return Address(self.host, self.port)


class DemandClock(Stored):
    age: _Amount = 0  # in half-lives


class DemandRow(Stored):
    age: _Amount  # the DemandClock's age when the weights were recorded
    weights: dict[Name, _Amount]

    @cached_property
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
    bindings: dict[str, Binding] = field(default_factory=dict)
    former: dict[str, Binding] = field(default_factory=dict)
    places: dict[str, Place] = field(default_factory=dict)
    direct: set[Pair] = field(default_factory=set)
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
            case ["name", name]:
                self.bindings[name] = _decode(Binding, value)
            case ["former", name]:
                self.former[name] = _decode(Binding, value)
            case ["place", name]:
                self.places[name] = _decode(Place, value)
            case ["direct", a, b]:
                self.direct.add((a, b))
            case ["demand"]:
                self.demand_clock = _decode(DemandClock, value)
            case ["demand", name]:
                self.demand[name] = _decode(DemandRow, value)

    def _check_places(self) -> None:
        for name, place in self.places.items():
            binding = self.bindings.get(name)
            if binding is None or (place.name, place.key) != (name, binding.key):
                raise StateError(f"{quoted(name)} is placed but was never admitted")
        segments = [place.segment for place in self.places.values()]
        starts = sorted(start for start, _ in segments)
        ends = sorted((start + length) & MASK for start, length in segments)
        if segments and (starts != ends or sum(length for _, length in segments) != RING):
            raise StateError("its segments do not tile the ring")


def _decode(kind: type[_Value], value: bytes) -> _Value:
    return kind.model_validate(unpack(value, wire_limits.MAX_CONTROL_ITEMS))

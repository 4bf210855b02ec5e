"""The peers that are placed or about to be, and how each can be reached.

    pending       no member yet: it waits for approval
    up            placed and connected
    unreachable   likewise, but no link leads from it to most of the others
    joining       admitted, and waiting for its first epoch
    cut off       not connected, but a neighbour reports that its link to it is up
    down          neither; evicted when the grace has run out, and a neighbour misses it
    offline       evicted, or it has left; only its name and its tags wait for it

None of this is saved: after a restart every member is down until it or a neighbour is heard.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Literal

from cacd_bootstrap import limits
from cacd_node.wire.control import Beat, Join
from cacd_node.wire.names import Address

State = Literal["pending", "up", "unreachable", "joining", "cut off", "down", "offline"]


@dataclass
class ControlConnection:
    id: int
    name: str
    join: Join
    address: Address
    certified_on: date
    relays_for: set[str] = field(default_factory=set)
    awaited_records: set[str] = field(default_factory=set)
    down: dict[str, int] = field(default_factory=dict)  # pulses, by planned link
    missing: dict[str, int] = field(default_factory=dict)  # likewise, to peers that are absent
    linked: frozenset[str] = frozenset()  # as of the last pulse
    epoch: int = 0  # up to which it has been sent every change
    pulsed_in: int = -1  # the sweep
    far_pulses: int = 0  # in a row, in which its ring was not near
    paused_by: Beat | None = None  # the last beat, if that lets it pause
    parts: Sequence[int] = ()  # hashes, from the last assignment that it was sent
    failed_trial: str = ""  # a landmark that it could not dial in its last survey, and why


@dataclass
class Member:
    name: str
    ephemeral: bool
    control: ControlConnection | None = None
    relay: ControlConnection | None = None  # the one neighbour that carries its assignments
    absent_sweeps: int = 0
    spared_sweeps: int = 0  # more of them, which do not count towards its eviction
    is_missed: bool = False  # by a neighbour, whose link to it stays down
    is_spared: bool = True  # when many fall silent with it; not if its connection was closed
    fell_silent: bool = False  # since this coordinator started
    assigned: bytes = b""  # the digest of what its assignment says
    leaving: bool = False
    seen_at: float | None = None  # Unix time
    services: tuple[str, ...] = ()
    incarnation: int = 0  # of the process that was last connected

    @property
    def grace(self) -> int:
        return limits.EPHEMERAL_EVICTION_SWEEPS if self.ephemeral else limits.EVICTION_SWEEPS

    @property
    def departing(self) -> bool:
        """The next epoch removes a departing member."""
        return self.leaving or (self.is_missed and self.absent_sweeps > self.grace)

    @property
    def state(self) -> State:
        """That of a placed member."""
        if self.control:
            return "up"
        return "cut off" if self.relay else "down"


class Membership(dict[str, Member]):
    def __init__(self) -> None:
        super().__init__()
        self.absent: dict[str, Member] = {}  # not connected
        self.troubled: set[str] = set()  # Their last pulses had links down to connected peers.

    def expect(self, member: Member) -> Member:
        self[member.name] = self.absent[member.name] = member
        return member

    def remove(self, name: str) -> None:
        del self[name], self.absent[name]

    def connect(self, name: str, control: ControlConnection, *, ephemeral: bool) -> Member:
        """A return cancels an eviction or a leave that no epoch has carried out yet."""
        if (absent := self.absent.pop(name, None)) and absent.relay:
            absent.relay.relays_for.discard(name)
        self[name] = Member(name, ephemeral, control, incarnation=control.join.incarnation)
        if absent and absent.incarnation == control.join.incarnation:
            self[name].services = absent.services
        return self[name]

    def disconnect(self, member: Member, *, fell_silent: bool) -> None:
        if member.control:
            member.is_spared = member.fell_silent = fell_silent
            self.note_links(member.control, set())
            member.control, self.absent[member.name] = None, member
            self.troubled.discard(member.name)

    def note_links(self, control: ControlConnection, linked: set[str]) -> list[Member]:
        """Returns the cut-off members whose relay this neighbour has now become."""
        for name in control.relays_for - linked:
            if (member := self.get(name)) and member.relay is control:
                member.relay = None
        control.relays_for &= linked
        carried = []
        for name in sorted(linked):
            member = self[name]
            if member.control is None:
                member.absent_sweeps, member.spared_sweeps = min(member.absent_sweeps, 0), 0
                member.is_missed = False
                if member.relay is None:
                    member.relay = control
                    control.relays_for.add(name)
                    carried.append(member)
        return carried

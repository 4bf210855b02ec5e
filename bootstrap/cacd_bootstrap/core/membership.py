"""The peers that are placed or about to be, and how each can be reached.

    pending   no member yet: it waits for approval
    up        placed and connected
    joining   admitted, and waiting for its first epoch
    cut off   not connected, but a neighbour vouches that its link to it is up
    down      neither; evicted when the grace runs out

None of this is saved: after a restart every member is down until it or a neighbour is heard.
"""

from dataclasses import dataclass, field
from datetime import date
from typing import Literal

from cacd_bootstrap import limits
from cacd_node.wire.names import Address

State = Literal["pending", "up", "joining", "cut off", "down"]


@dataclass
class Session:
    """A member's current connection."""

    connection: int
    incarnation: int
    address: Address
    certified_on: date
    vouches_for: set[str] = field(default_factory=set)
    awaited_records: set[str] = field(default_factory=set)


@dataclass
class Member:
    name: str
    ephemeral: bool
    session: Session | None = None
    voucher: Session | None = None  # the one neighbour that carries its assignments
    absent_sweeps: int = 0
    leaving: bool = False

    @property
    def departing(self) -> bool:
        """Whether the next epoch takes it out."""
        grace = limits.EPHEMERAL_EVICTION_SWEEPS if self.ephemeral else limits.EVICTION_SWEEPS
        return self.leaving or self.absent_sweeps > grace

    def state(self, *, placed: bool) -> State:
        if self.session:
            return "up" if placed else "joining"
        return "cut off" if self.voucher else "down"


class Membership(dict[str, Member]):
    def connect(self, name: str, session: Session, *, ephemeral: bool) -> Member:
        """A return cancels an eviction or a leave that no epoch has carried out yet."""
        if (absent := self.get(name)) and absent.voucher:
            absent.voucher.vouches_for.discard(name)
        self[name] = Member(name, ephemeral, session)
        return self[name]

    def disconnect(self, member: Member) -> None:
        if member.session:
            self.vouch(member.session, set())
            member.session = None

    def vouch(self, session: Session, linked: set[str]) -> list[Member]:
        """Note a neighbour's live links. Returns the members that it newly carries."""
        for name in session.vouches_for - linked:
            if (member := self.get(name)) and member.voucher is session:
                member.voucher = None
        session.vouches_for &= linked
        carried = []
        for name in sorted(linked):
            member = self[name]
            if member.session is None:
                member.absent_sweeps = min(member.absent_sweeps, 0)
                if member.voucher is None:
                    member.voucher = session
                    session.vouches_for.add(name)
                    carried.append(member)
        return carried

    def sweep(self) -> list[Member]:
        """Those whose grace has run out."""
        absent = [member for member in self.values() if member.session is None]
        for member in absent:
            member.absent_sweeps += 1
        return [member for member in absent if member.departing]

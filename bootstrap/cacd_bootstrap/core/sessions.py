"""From a new connection to a member's session, and what happens when that ends.

One key has one session. A process that redials replaces its old connection at once. Another
process with that key is a rival: either the peer restarted before we saw its connection die, or
its state folder was copied. A roll call tells the two apart. It also tells whether an ephemeral
peer whose name another key asks for is still there.
"""

from collections import Counter
from dataclasses import dataclass
from datetime import datetime
from logging import DEBUG, INFO, WARNING
from math import inf
from random import Random

from cacd_bootstrap import limits
from cacd_bootstrap.core.admission import Admission, NeedsApproval
from cacd_bootstrap.core.allowance import Allowance
from cacd_bootstrap.core.applicants import Applicant
from cacd_bootstrap.core.authority import Authority
from cacd_bootstrap.core.connections import Connection, Connections
from cacd_bootstrap.core.effects import Close, Outbox
from cacd_bootstrap.core.epochs import Epochs
from cacd_bootstrap.core.membership import Member, Membership, Session
from cacd_bootstrap.core.refusals import NameNotFreeYet, NameTaken, Refused
from cacd_node.trust.certificates import is_signed, join_challenge
from cacd_node.wire.control import REVOKED, Greeting, Join, Refusal, Renewal, RollCall, Welcome
from cacd_node.wire.names import Address, is_host


@dataclass
class _Rival:
    connection: Connection
    join: Join
    wall: datetime
    deadline: float


class Sessions:
    def __init__(
        self,
        authority: Authority,
        admission: Admission,
        members: Membership,
        epochs: Epochs,
        outbox: Outbox,
    ) -> None:
        self.connections = Connections()
        self.counters: Counter[str] = Counter()
        self._warnings = Allowance(limits.WARNING_BURST, limits.WARNINGS_PER_SECOND)
        self._authority = authority
        self._admission = admission
        self._members = members
        self._epochs = epochs
        self._outbox = outbox
        self._rivals: dict[str, _Rival] = {}

    @property
    def due(self) -> float:
        return min((rival.deadline for rival in self._rivals.values()), default=inf)

    def greet(self, connection_id: int, host: str, rng: Random) -> None:
        nonce = rng.randbytes(limits.NONCE_BYTES)
        self.connections.add(Connection(connection_id, host, nonce))
        greeting = Greeting(authority=self._authority.certificate, nonce=nonce)
        self._outbox.send(connection_id, greeting)
        if oldest := self.connections.surplus():
            self.refuse(oldest, Refused("too many peers are joining at once", final=False))

    def join(self, connection: Connection, join: Join, now: float, wall: datetime) -> None:
        try:
            name = self._admit(connection, join, wall)
        except NeedsApproval as refusal:
            applicant = Applicant(join, Address(connection.host, join.port), now)
            if self._admission.applicants.add(applicant):
                self._warn(
                    f"{join.name} at {connection.host} waits for approval; "
                    f"its fingerprint is {applicant.fingerprint}"
                )
            self.refuse(connection, refusal)
            return
        except NameTaken as refusal:
            holder = self._members.get(join.name)
            if holder and (holder.ephemeral or holder.leaving):
                self._call_roll(holder, connection, join, now, wall)
            else:
                self.refuse(connection, refusal)
            return
        except Refused as refusal:
            self.refuse(connection, refusal)
            return
        member = self._members.get(name)
        if not member or not member.session or member.session.incarnation == join.incarnation:
            self.dismiss_rival(name)
            self._welcome(connection, name, join, now, wall)
        else:
            self._call_roll(member, connection, join, now, wall)

    def _call_roll(
        self, member: Member, connection: Connection, join: Join, now: float, wall: datetime
    ) -> None:
        if not member.session or member.leaving or member.name in self._rivals:
            self.refuse(connection, NameNotFreeYet(member.name))
        else:
            self._rivals[member.name] = _Rival(connection, join, wall, now + limits.RIVAL_TIMEOUT)
            self._outbox.send(member.session.connection, RollCall(number=connection.id))

    def _let_in(self, name: str, rival: _Rival, now: float) -> None:
        """Another key has to wait for the eviction: neighbours may still vouch for the holder."""
        if self._holds(rival.join, name):
            self._welcome(rival.connection, name, rival.join, now, rival.wall)
        else:
            self.refuse(rival.connection, NameNotFreeYet(name))

    def _holds(self, join: Join, name: str) -> bool:
        return self._admission.bindings[name].key == join.key

    def present(self, name: str, number: int) -> None:
        """The process that has the session is alive, so a rival is a copy."""
        if (rival := self._rivals.get(name)) and rival.connection.id == number:
            reason = (
                f"{name} is already running with this key: its state folder was copied; "
                "give each peer an empty one of its own"
            )
            refusal = Refused(reason) if self._holds(rival.join, name) else NameTaken(name)
            self.refuse(rival.connection, refusal)

    def end_roll_calls(self, now: float) -> None:
        for name, rival in list(self._rivals.items()):
            if now > rival.deadline + limits.SWEEP_INTERVAL:
                # We were paused, so the answer may be waiting to be read.
                rival.deadline = now + limits.RIVAL_TIMEOUT
            elif now >= rival.deadline:
                del self._rivals[name]
                self._let_in(name, rival, now)

    def refuse(self, connection: Connection, refusal: Refused) -> None:
        self.counters["refused" if refusal.final else "deferred"] += 1
        text = f"refused a peer at {connection.host}: {refusal.reason}"
        self._warn(text) if refusal.final else self._outbox.log(DEBUG, text)
        self._outbox.send(connection.id, Refusal(reason=refusal.reason, final=refusal.final))
        self._outbox.do(Close(connection.id))
        self._forget(connection)

    def close(self, connection: Connection, reason: str, now: float) -> None:
        self._outbox.do(Close(connection.id))
        self.lost(connection, reason, now)

    def lost(self, connection: Connection, reason: str, now: float) -> None:
        self._forget(connection)
        if name := connection.name:
            member = self._members[name]
            self._members.disconnect(member)
            self._outbox.log(DEBUG if member.leaving else INFO, f"{name} disconnected: {reason}")
            if self._epochs.staging:
                self._epochs.staging.waiting.discard(name)
            if rival := self._rivals.pop(name, None):
                self._let_in(name, rival, now)

    def hang_up(self, session: Session, reason: str, now: float) -> None:
        connection = self.connections.get(session.connection)
        assert connection, "a session ends with its connection"
        self.close(connection, reason, now)

    def renew(self, name: str, session: Session, wall: datetime) -> None:
        if wall.date() != session.certified_on:
            session.certified_on = wall.date()
            certificate = self._authority.issue(name, self._admission.bindings[name].key, wall)
            self._outbox.send(session.connection, Renewal(certificate=certificate))

    def expel(self, member: Member, now: float) -> None:
        self.dismiss_rival(member.name)
        if member.session:
            self._outbox.send(member.session.connection, Refusal(reason=REVOKED, final=True))
            self.hang_up(member.session, "it is revoked", now)

    def sweep(self, now: float) -> None:
        self._warnings.refill(limits.SWEEP_INTERVAL)
        for connection in self.connections.sweep():
            # Closing one can welcome its rival, which is then no longer silent.
            if connection.silent_sweeps:
                if not connection.name:
                    self.counters["silent_strangers"] += 1
                self.close(connection, "it fell silent", now)

    def dismiss_rival(self, name: str) -> None:
        """The name is changing hands, so whoever waits for it must ask again."""
        if rival := self._rivals.get(name):
            self.refuse(rival.connection, NameNotFreeYet(name))

    def is_rival(self, connection: Connection) -> bool:
        return any(rival.connection is connection for rival in self._rivals.values())

    def _forget(self, connection: Connection) -> None:
        self.connections.remove(connection)
        for name, rival in list(self._rivals.items()):
            if rival.connection is connection:
                del self._rivals[name]

    def _warn(self, text: str) -> None:
        """Strangers can cause these, and must not fill the disk."""
        self._outbox.log(WARNING if self._warnings.take() else DEBUG, text)

    def _admit(self, connection: Connection, join: Join, wall: datetime) -> str:
        challenge = join_challenge(self._authority.fingerprint, connection.nonce, join.session_key)
        if not is_signed(join.key, join.proof, challenge):
            raise Refused("the peer did not prove that it holds its key")
        if not is_host(_address(connection, join).host):
            raise Refused("the peer's address cannot be seen; give --advertise", final=False)
        return self._admission.admit(join, wall)

    def _welcome(
        self, connection: Connection, name: str, join: Join, now: float, wall: datetime
    ) -> None:
        if (previous := self._members.get(name)) and previous.session:
            self.hang_up(previous.session, "replaced by a new connection", now)
        address = _address(connection, join)
        session = Session(connection.id, join.incarnation, address, wall.date())
        ephemeral = self._admission.bindings[name].ephemeral
        member = self._members.connect(name, session, ephemeral=ephemeral)
        self.connections.welcome(connection, name)
        certificate = self._authority.issue(name, join.key, wall)
        self._outbox.send(connection.id, Welcome(name=name, certificate=certificate))
        if revocations := self._admission.revoked.news:
            self._outbox.send(connection.id, revocations)
        place = self._epochs.overlay.places.get(name)
        self._outbox.log(INFO, f"{name} {'is back' if place else 'joins'}, at {address}")
        if place:
            self._epochs.bring_up_to_date(member, now)
        if not place or place.address != address:
            self._epochs.batch.add(name, now, urgent=place is not None)


def _address(connection: Connection, join: Join) -> Address:
    advertised = Address(join.host or "", join.port)
    return Address(connection.host, join.port) if advertised.is_wildcard else advertised

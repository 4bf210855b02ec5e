"""From a new connection to a member's control connection, and what happens when that ends.

A key has one connection. A process that redials replaces its old connection at once. Another
process with that key is a claimant: either the peer restarted before we saw its connection die, or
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
from cacd_bootstrap.core.addresses import stated_whereabouts
from cacd_bootstrap.core.admission import Admission, NeedsApproval
from cacd_bootstrap.core.applicants import Applicant
from cacd_bootstrap.core.authority import Authority
from cacd_bootstrap.core.connections import Connection, ConnectionTable
from cacd_bootstrap.core.effects import Close, Outbox
from cacd_bootstrap.core.epochs import Epochs
from cacd_bootstrap.core.membership import ControlConnection, Member, Membership
from cacd_bootstrap.core.policies import Policies
from cacd_bootstrap.core.presence import Presence
from cacd_bootstrap.core.refusals import CannotEnforce, NameNotFreeYet, NameTaken, Refused, TooOld
from cacd_bootstrap.core.surveys import Surveys
from cacd_node.errors import Code
from cacd_node.token_bucket import TokenBucket
from cacd_node.trust.certificates import is_signed, join_challenge
from cacd_node.wire.control import REVOKED, Greeting, Join, Refusal, Renewal, RollCall, Welcome
from cacd_node.wire.features import ALL_FEATURES
from cacd_node.wire.names import Address, is_host

_SILENT = "it fell silent"


@dataclass
class _Claimant:
    connection: Connection
    join: Join
    wall: datetime
    deadline: float


class ControlConnections:
    def __init__(
        self,
        authority: Authority,
        admission: Admission,
        members: Membership,
        epochs: Epochs,
        surveys: Surveys,
        policies: Policies,
        presence: Presence,
        outbox: Outbox,
    ) -> None:
        self.connections = ConnectionTable()
        self.counters: Counter[str] = Counter()
        self._warnings = TokenBucket(limits.WARNING_BURST, limits.WARNINGS_PER_SECOND)
        self._authority = authority
        self._admission = admission
        self._members = members
        self._epochs = epochs
        self._surveys = surveys
        self._policies = policies
        self._presence = presence
        self._outbox = outbox
        self._claimants: dict[str, _Claimant] = {}

    @property
    def due(self) -> float:
        return min((claimant.deadline for claimant in self._claimants.values()), default=inf)

    def greet(self, connection_id: int, host: str, rng: Random) -> None:
        nonce = rng.randbytes(limits.NONCE_BYTES)
        self.connections.add(Connection(connection_id, host, nonce))
        greeting = Greeting(
            authority=self._authority.certificate, nonce=nonce, features=ALL_FEATURES
        )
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
                self._start_roll_call(holder, connection, join, now, wall)
            else:
                self.refuse(connection, refusal)
            return
        except Refused as refusal:
            self.refuse(connection, refusal)
            return
        member = self._members.get(name)
        if not member or not member.control or member.control.join.incarnation == join.incarnation:
            self.dismiss_claimant(name)
            self._welcome(connection, name, join, now, wall)
        else:
            self._start_roll_call(member, connection, join, now, wall)

    def _start_roll_call(
        self, member: Member, connection: Connection, join: Join, now: float, wall: datetime
    ) -> None:
        if not member.control or member.leaving or member.name in self._claimants:
            # Its successor should wait neither for a zone that is silent, nor for a witness.
            member.is_spared = False
            member.is_missed = not (member.control or member.relay)
            self.refuse(connection, NameNotFreeYet(member.name))
        else:
            self._claimants[member.name] = _Claimant(
                connection, join, wall, now + limits.ROLL_CALL_TIMEOUT
            )
            self._outbox.send(member.control.id, RollCall(number=connection.id))

    def _let_in(self, name: str, claimant: _Claimant, now: float) -> None:
        """Another key has to wait for the eviction: neighbours may still reach the holder."""
        if refusal := self._why_too_old(claimant.join):
            self.refuse(claimant.connection, refusal)
        elif self._holds(claimant.join, name):
            self._welcome(claimant.connection, name, claimant.join, now, claimant.wall)
        else:
            self.refuse(claimant.connection, NameNotFreeYet(name))

    def _holds(self, join: Join, name: str) -> bool:
        return self._admission.bindings[name].key == join.key

    def present(self, name: str, number: int) -> None:
        """The process that holds the connection is alive, so a claimant is a copy."""
        if (claimant := self._claimants.get(name)) and claimant.connection.id == number:
            reason = (
                f"{name} is already running with this key: its state folder was copied; "
                "give each peer an empty one of its own"
            )
            refusal = Refused(reason) if self._holds(claimant.join, name) else NameTaken(name)
            self.refuse(claimant.connection, refusal)

    def end_roll_calls(self, now: float) -> None:
        for name, claimant in list(self._claimants.items()):
            if now > claimant.deadline + limits.SWEEP_INTERVAL:
                # We were paused, so the answer may be waiting to be read.
                claimant.deadline = now + limits.ROLL_CALL_TIMEOUT
            elif now >= claimant.deadline:
                del self._claimants[name]
                self._let_in(name, claimant, now)

    def refuse(self, connection: Connection, refusal: Refused) -> None:
        self.counters["refused" if refusal.final else "deferred"] += 1
        text = f"refused a peer at {connection.host}: {refusal.reason}"
        self._warn(text) if refusal.final else self._outbox.log(DEBUG, text)
        message = Refusal(reason=refusal.reason, final=refusal.final, code=refusal.code)
        self._outbox.send(connection.id, message)
        self._outbox.do(Close(connection.id))
        self._forget(connection)

    def close(self, connection: Connection, reason: str, now: float) -> None:
        self._outbox.do(Close(connection.id))
        self.lost(connection, reason, now)

    def lost(self, connection: Connection, reason: str, now: float) -> None:
        self._forget(connection)
        if name := connection.name:
            member = self._members[name]
            self._members.disconnect(member, fell_silent=reason == _SILENT)
            self._surveys.disconnected(name)
            self._presence.disconnected(connection.id)
            self._outbox.log(DEBUG if member.leaving else INFO, f"{name} disconnected: {reason}")
            if self._epochs.rollout:
                self._epochs.rollout.disconnected(name)
            if claimant := self._claimants.pop(name, None):
                self._let_in(name, claimant, now)

    def hang_up(self, control: ControlConnection, reason: str, now: float) -> None:
        connection = self.connections.get(control.id)
        assert connection, "a control connection ends with its connection"
        self.close(connection, reason, now)

    def let_go(self, control: ControlConnection, now: float) -> None:
        """Its epoch closes a leaver's connection, after the farewell."""
        if connection := self.connections.get(control.id):
            self.lost(connection, "it left", now)

    def renew(self, control: ControlConnection, wall: datetime) -> None:
        if wall.date() != control.certified_on:
            control.certified_on = wall.date()
            certificate = self._authority.issue(control.name, control.join.key, wall)
            self._outbox.send(control.id, Renewal(certificate=certificate))

    def expel(self, member: Member, now: float) -> None:
        self.dismiss_claimant(member.name)
        if member.control:
            refusal = Refusal(reason=REVOKED, final=True, code=Code.REVOKED)
            self._outbox.send(member.control.id, refusal)
            self.hang_up(member.control, "it is revoked", now)

    def sweep(self, now: float) -> None:
        self._warnings.refill(limits.SWEEP_INTERVAL)
        for connection in self.connections.sweep():
            if not connection.name:
                self.counters["silent_strangers"] += 1
            self.close(connection, _SILENT, now)

    def dismiss_claimant(self, name: str) -> None:
        """The name is changing hands, so whoever waits for it must ask again."""
        if claimant := self._claimants.get(name):
            self.refuse(claimant.connection, NameNotFreeYet(name))

    def is_claimant(self, connection: Connection) -> bool:
        return any(claimant.connection is connection for claimant in self._claimants.values())

    def _forget(self, connection: Connection) -> None:
        self.connections.remove(connection)
        for name, claimant in list(self._claimants.items()):
            if claimant.connection is connection:
                del self._claimants[name]

    def _warn(self, text: str) -> None:
        """Strangers can cause warnings, so a rate limit keeps them from filling the disk."""
        self._outbox.log(WARNING if self._warnings.take() else DEBUG, text)

    def _admit(self, connection: Connection, join: Join, wall: datetime) -> str:
        challenge = join_challenge(self._authority.fingerprint, connection.nonce, join.session_key)
        if not is_signed(join.key, join.proof, challenge):
            raise Refused("the peer did not prove that it holds its key")
        if not is_host(stated_whereabouts(join, connection.host).host):
            raise Refused("the peer's address cannot be seen; give --advertise", final=False)
        if refusal := self._why_too_old(join):
            raise refusal
        return self._admission.admit(join, wall)

    def _why_too_old(self, join: Join) -> Refused | None:
        if self._surveys.shuts_out(join):
            return TooOld()
        return CannotEnforce() if self._policies.shuts_out(join) else None

    def _welcome(
        self, connection: Connection, name: str, join: Join, now: float, wall: datetime
    ) -> None:
        if (previous := self._members.get(name)) and previous.control:
            self.hang_up(previous.control, "replaced by a new connection", now)
        stated = stated_whereabouts(join, connection.host)
        control = ControlConnection(connection.id, name, join, stated.address, wall.date())
        ephemeral = self._admission.bindings[name].ephemeral
        member = self._members.connect(name, control, ephemeral=ephemeral)
        self.connections.welcome(connection, name)
        certificate = self._authority.issue(name, join.key, wall)
        welcome = Welcome(name=name, certificate=certificate, policy=self._policies.serial)
        self._outbox.send(connection.id, welcome)
        self._policies.bring_up_to_date(control)
        if revocations := self._admission.revoked.message:
            self._outbox.send(connection.id, revocations)
        place = self._epochs.overlay.places.get(name)
        self._outbox.log(INFO, f"{name} {'is back' if place else 'joins'}, at {stated.address}")
        if place:
            self._epochs.bring_up_to_date(member)
        self._surveys.connected(name, stated)

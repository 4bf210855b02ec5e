"""The control connection: joining, taking assignments, staying known, and leaving."""

from collections.abc import Iterator, Mapping, Set
from dataclasses import dataclass, replace
from math import inf
from typing import Protocol, TypeVar

from cacd_node import limits
from cacd_node.core.context import Alarm, Context, log
from cacd_node.core.control.coordinators import Coordinators
from cacd_node.core.control.meter import Meter
from cacd_node.core.control.policy import DAMAGED, HeldPolicy
from cacd_node.core.control.revocations import RevokedKeys
from cacd_node.core.control.views import Views
from cacd_node.core.effects import Close, Dial, SaveAssignment, SaveIdentity, Stopped, Write
from cacd_node.core.events import CoordinatorChanged
from cacd_node.errors import Code, JoinRefused, ProtocolError
from cacd_node.trust.certificates import (
    COORDINATOR_NAME,
    SIGNATURE_BYTES,
    TrustAnchor,
    fingerprint,
    holder_of,
    join_challenge,
    shown,
)
from cacd_node.trust.identity import Identity
from cacd_node.trust.tokens import Token
from cacd_node.wire import control
from cacd_node.wire.differences import whole
from cacd_node.wire.documents import Assignment, Document, Revocations
from cacd_node.wire.features import ALL_FEATURES, Feature
from cacd_node.wire.model import decode
from cacd_node.wire.names import Address
from cacd_node.wire.policy import Policy

CONNECTED = "connected"

ForOtherParts = control.Found | control.Members | control.PassOn | control.Measure

_Document = TypeVar("_Document", bound=Document)


@dataclass(frozen=True)
class JoinRequest:
    """What a peer brings to the coordinator."""

    coordinators: tuple[Address, ...]
    identity: Identity
    name: str
    any_suffix: bool
    token: Token | None
    ephemeral: bool
    host: str | None  # None: whatever address the coordinator sees
    port: int
    saved_assignment: bytes | None = None
    saved_revocations: bytes | None = None
    saved_policy: bytes | None = None
    release: str = ""
    features: int = ALL_FEATURES
    zone: str | None = None  # None: the nearest
    relay: bool = True
    tags: tuple[str, ...] = ()
    has_queue_file: bool = False
    queue_quota: int = limits.QUEUE_QUOTA


class LinkState(Protocol):
    @property
    def live(self) -> Mapping[str, object]:
        """The neighbours whose links are up."""

    @property
    def attached(self) -> Set[str]:
        """Those whose home this is."""

    @property
    def is_whole(self) -> bool:
        """Whether every link that it needs is up."""

    def pulse(self) -> control.Pulse: ...


@dataclass
class _ControlConnection:
    id: int
    address: Address
    certificate: bytes = b""
    anchor: TrustAnchor | None = None  # set by the greeting
    welcomed: bool = False
    silent_pulses: int = 0
    reported_staged: int = 0
    policy: int = 0  # the latest serial that the coordinator is known to have
    assignment: bytes = b""  # the last that it has sent, staged or not
    guests: Set[str] = frozenset()  # that have been attached and linked since the last pulse
    pause: float = 0  # that the last beat allowed
    pauses_until: float = -inf
    reported_at: float = -inf


def completed(message: control.Assign | control.Stage, before: bytes) -> bytes:
    signed, cut = message.assignment, SIGNATURE_BYTES
    return signed[:cut] + whole(signed[cut:], before[cut:]) if message.is_difference else signed


class Membership:
    def __init__(
        self,
        context: Context,
        request: JoinRequest,
        views: Views,
        links: LinkState,
        meter: Meter,
        revoked: RevokedKeys,
        policy: HeldPolicy,
    ) -> None:
        self.state = "not dialled yet"  # CONNECTED, or why not
        self.epoch = 0  # the coordinator's, as last heard
        self.features = 0  # that the coordinator has too, as last heard
        self.warning = ""  # the coordinator's, as last heard
        self.time = 0.0  # likewise its clock
        self.leaving = False
        self._context = context
        self._request = request
        self._identity = request.identity
        self._anchor = TrustAnchor(self._identity.authority) if self._identity.authority else None
        self._views = views
        self._links = links
        self._meter = meter
        self._revoked = revoked
        self._policy = policy
        self._connection: _ControlConnection | None = None
        self._is_pinned = False
        self._coordinators = Coordinators(context, request.coordinators)
        self._redial = Alarm(context, self._dial)
        self._pulse = Alarm(context, self._tick)
        self._resume = Alarm(context, self._resume_from_saved)
        self._departure = Alarm(context, lambda: context.effects.append(Stopped(None)))
        self._redial.after(0)
        self._resume.after(limits.RESUME_DELAY)
        if request.saved_revocations:
            self.install_revocations(request.saved_revocations)
        if request.saved_policy == DAMAGED:
            policy.allow_nothing()
        elif request.saved_policy:
            self.install_policy(request.saved_policy)

    def owns(self, connection_id: int) -> bool:
        return self._connection is not None and self._connection.id == connection_id

    def open(self, kind: type[_Document], signed: bytes) -> _Document:
        assert self._anchor, "nothing signed arrives before the first welcome"
        return self._anchor.open(kind, signed)

    @property
    def knows_fleets(self) -> bool:
        """Whether a coordinator is there to be asked for members, and told of services."""
        return self.state == CONNECTED and bool(self.features & Feature.FLEET)

    @property
    def pause(self) -> float:
        """What is left of the time for which it need not pulse, and so hears no beat."""
        return max(0, self._connection.pauses_until - self._context.now) if self._connection else 0

    def send(self, message: control.ToCoordinator) -> bool:
        if self._connection is None or not self._connection.welcomed:
            return False
        self._context.effects.append(Write(self._connection.id, message.encode()))
        return True

    def install(self, signed: bytes) -> None:
        self._views.install(self._own_assignment(signed), signed)

    def passed_on(self, signed: bytes) -> None:
        self._resume_from_saved()  # This comes first, so that an older assignment cannot win.
        self.install(signed)

    def install_revocations(self, signed: bytes) -> None:
        if signed != self._revoked.signed:
            self._revoked.install(self.open(Revocations, signed), signed)

    def install_policy(self, signed: bytes) -> None:
        if signed != self._policy.signed:
            self._policy.install(self.open(Policy, signed), signed)

    def _return_policy(self, connection: _ControlConnection) -> None:
        """A coordinator that runs on an old copy of its state must not show an old policy."""
        if self.features & Feature.POLICY and connection.policy < self._policy.serial:
            connection.policy = self._policy.serial
            self.send(control.Enforce(policy=self._policy.signed))

    def _own_assignment(self, signed: bytes) -> Assignment:
        assignment = self.open(Assignment, signed)
        if (assignment.name, assignment.key) != (self._identity.name, self._identity.public_key):
            raise ProtocolError("the assignment of another peer")
        return assignment

    def report_if_staged(self) -> None:
        staged, connection = self._views.staged, self._connection
        if (
            staged is None
            or connection is None
            or connection.reported_staged == staged.assignment.epoch
        ):
            return
        # Nothing depends on a link through two NATs, so no plan waits for one.
        if all(name in self._links.live or each.punch for name, each in staged.contacts.items()):
            connection.reported_staged = staged.assignment.epoch
            self.send(control.Staged(epoch=staged.assignment.epoch))

    def leave(self) -> None:
        self.leaving = True
        self._redial.clear()
        is_heard = self.send(control.Leave())
        self._departure.after(limits.LEAVE_TIMEOUT if is_heard else limits.LEAVE_DRAIN)

    def connected(self, certificate: bytes) -> None:
        assert self._connection
        self._connection.certificate = certificate

    def received(self, frames: list[bytes]) -> Iterator[ForOtherParts]:
        """Yields the messages that are for other parts."""
        connection = self._connection
        assert connection
        if connection.welcomed:
            connection.silent_pulses = 0
        for frame in frames:
            if self._connection is not connection:
                return
            match decode(control.FROM_COORDINATOR, frame):
                case control.Greeting() as greeting if connection.anchor is None:
                    self._greeted(connection, greeting)
                case control.Refusal(reason=reason, final=final, code=code) if connection.anchor:
                    self._refused(f"refused: {reason}", code, final=final)
                case control.Welcome() as welcome if connection.anchor and not connection.welcomed:
                    self._welcomed(connection, connection.anchor, welcome)
                case message if connection.welcomed and isinstance(message, ForOtherParts):
                    yield message
                case message if connection.welcomed:
                    self._handle(message)
                case message:
                    raise ProtocolError(f"a {message.type} out of turn")

    def closed(self, reason: str) -> None:
        assert self._connection
        connection, self._connection = self._connection, None
        self._pulse.clear()
        self.state = f"{connection.address}: {reason}"
        self._context.events.append(CoordinatorChanged())
        if self.leaving:
            self._departure.at(min(self._departure.when, self._context.now + limits.LEAVE_DRAIN))
            return
        delay = self._coordinators.failed(reason, greeted=connection.anchor is not None)
        self.state = self._coordinators.reason
        self._redial.after(delay)
        if delay:
            self._resume_from_saved()

    def _dial(self) -> None:
        self._connection = connection = _ControlConnection(
            next(self._context.ids), self._coordinators.current
        )
        self.state = self._coordinators.reason
        self._context.effects.append(Dial(connection.id, connection.address, True))
        self._pulse.after(limits.PULSE_INTERVAL)

    def _resume_from_saved(self) -> None:
        """A coordinator that answers is preferred: it knows better, and notices a copied folder."""
        saved = self._request.saved_assignment
        if saved and self._views.current is None and self.state != CONNECTED:
            log.info("resuming from the saved assignment")
            self.install(saved)

    def _greeted(self, connection: _ControlConnection, greeting: control.Greeting) -> None:
        anchor = TrustAnchor(greeting.authority)
        if mismatch := self._mismatch(anchor):
            # A peer that is at work stays at work: the right coordinator may come back.
            self._refused(mismatch, Code.WRONG_AUTHORITY, final=self._views.current is None)
            return
        if not anchor.issued(connection.certificate, COORDINATOR_NAME):
            raise ProtocolError("its certificate is not a coordinator's")
        connection.anchor, self.features = anchor, greeting.features & self._context.features
        self._pin(anchor)
        asked, identity = self._request, self._identity
        challenge = join_challenge(anchor.fingerprint, greeting.nonce, identity.session_key)
        join = control.Join(
            name=identity.name or asked.name,
            any_suffix=asked.any_suffix and not identity.name,
            key=identity.public_key,
            session_key=identity.session_key,
            proof=identity.private_key.sign(challenge),
            certificate=identity.certificate,
            secret=asked.token.secret if asked.token else b"",
            incarnation=self._context.incarnation,
            ephemeral=asked.ephemeral,
            host=asked.host,
            port=asked.port,
            release=asked.release,
            features=self._context.features,
            candidates=list(map(str, self._context.addresses)),
            zone=asked.zone,
            relay=asked.relay,
            tags=list(asked.tags),
            policy=self._policy.serial,
        )
        self._context.effects.append(Write(connection.id, join.encode()))

    def _mismatch(self, anchor: TrustAnchor) -> str | None:
        token, admitted = self._request.token, self._identity.certificate
        found = f"its authority, {shown(anchor.fingerprint)}, is not the one that"
        if token and not admitted:
            wrong = anchor.fingerprint != token.pin
            return f"{found} the token pins; check --bootstrap and --token" if wrong else None
        if self._anchor and anchor.fingerprint != self._anchor.fingerprint:
            past = "admitted this peer" if admitted else "this peer first met"
            return (
                f"{found} {past}; check --bootstrap and the coordinator's --state-dir, "
                "or use a new state folder to join another overlay"
            )
        return None

    def _pin(self, anchor: TrustAnchor) -> None:
        """With no token to go by, the first coordinator that answers is the only one trusted."""
        if self._identity.certificate or self._request.token or self._is_pinned:
            return
        self._is_pinned = True
        self._adopt(replace(self._identity, authority=anchor.certificate), anchor)
        log.warning(
            "with no token, trusting the coordinator with the fingerprint %s; this peer's is %s",
            *(shown(anchor.fingerprint), shown(fingerprint(self._identity.public_key))),
        )

    def _adopt(self, identity: Identity, anchor: TrustAnchor) -> None:
        if identity != self._identity:
            self._context.effects.append(SaveIdentity(identity))
        self._identity, self._anchor, self._context.name = identity, anchor, identity.name

    def _certified(self, name: str, certificate: bytes, anchor: TrustAnchor) -> None:
        ours = holder_of(certificate).key == self._identity.public_key
        if not (ours and anchor.issued(certificate, name) and self._context.name in ("", name)):
            raise ProtocolError("a certificate that is not this peer's")
        self._adopt(Identity(self._identity.seed, name, certificate, anchor.certificate), anchor)

    def _refused(self, reason: str, code: str, *, final: bool) -> None:
        assert self._connection
        if final:
            error = JoinRefused(
                f"the coordinator at {self._connection.address}: {reason}", code=code
            )
            self._context.effects.append(Stopped(error))
            self._context.effects.append(Close(self._connection.id, False))
            self.state, self._connection = str(error), None
            self._pulse.clear()
            self._resume.clear()
        else:
            self._hang_up(reason)

    def _welcomed(
        self, connection: _ControlConnection, anchor: TrustAnchor, welcome: control.Welcome
    ) -> None:
        self._certified(welcome.name, welcome.certificate, anchor)
        connection.welcomed, self.state = True, CONNECTED
        self._coordinators.succeeded()
        connection.policy = welcome.policy
        if not welcome.policy:
            self._policy.none_exists()
        self._views.unstage()  # If that plan still stands, the coordinator sends it again.
        log.info("joined as %s through %s", welcome.name, connection.address)
        self._context.events.append(CoordinatorChanged())
        self._send_pulse()

    def _handle(self, message: control.FromCoordinator) -> None:
        connection = self._connection
        assert connection
        match message:
            case control.Assign():
                connection.assignment = completed(message, connection.assignment)
                self.install(connection.assignment)
            case control.Stage(spread=spread):
                connection.assignment = signed = completed(message, connection.assignment)
                self._views.stage(self._own_assignment(signed), signed, spread)
            case control.Switch(epoch=epoch):
                self._views.switch(epoch)
            case control.Revoke(revocations=signed):
                self.install_revocations(signed)
            case control.Enforce(policy=signed):
                self.install_policy(signed)
                if signed == self._policy.signed:
                    connection.policy = self._policy.serial
            case control.Renewal(certificate=certificate) if self._anchor:
                self._certified(self._context.name, certificate, self._anchor)
            case control.Beat():
                self._beat(connection, message)
            case control.RollCall(number=number):
                self.send(control.Present(number=number))
            case control.Farewell() if self.leaving:
                self._context.effects.append(SaveAssignment(None))
                self._departure.after(limits.LEAVE_DRAIN)
            case _:
                raise ProtocolError(f"a {message.type} out of turn")

    def _beat(self, connection: _ControlConnection, beat: control.Beat) -> None:
        if beat.warning and beat.warning != self.warning:
            log.warning("%s", beat.warning)
        self.epoch, self.warning, self.time = beat.epoch, beat.warning, beat.time
        self._return_policy(connection)
        if self._context.now < connection.pauses_until and not beat.pause:
            self._send_pulse()  # The coordinator has ended the pause, because it has a question.
        else:
            connection.pause = beat.pause
            connection.pauses_until = self._context.now + beat.pause

    def _may_pause(self, connection: _ControlConnection) -> bool:
        """A link that the plan has added or dropped is no news, or a re-plan would wake all."""
        live = self._links.live.keys()
        connection.guests |= live & self._links.attached
        is_calm = self._links.is_whole and live >= connection.guests
        return is_calm and self._context.now < connection.pauses_until

    def _tick(self) -> None:
        assert self._connection
        if self._may_pause(self._connection):
            self._pulse.after(limits.PULSE_INTERVAL)
            return
        self._connection.silent_pulses += 1
        greeted = self._connection.anchor is not None
        if self._connection.silent_pulses > self._coordinators.timeout_pulses(greeted=greeted):
            self._coordinators.timed_out()
            self._hang_up("it has gone silent" if self._connection.welcomed else "timed out")
        else:
            self._pulse.after(limits.PULSE_INTERVAL)
            self._send_pulse()

    def _send_pulse(self) -> None:
        if (connection := self._connection) and self.send(self._links.pulse()):
            connection.guests = self._links.live.keys() & self._links.attached
            connection.pauses_until = -inf
            # A change may make thousands of peers pulse at once, and a report costs more.
            if self._context.now >= connection.reported_at + connection.pause:
                connection.reported_at = self._context.now
                if report := self._meter.report(connection.pause):
                    self.send(report)

    def _hang_up(self, reason: str) -> None:
        assert self._connection
        self._context.effects.append(Close(self._connection.id, False))
        self.closed(reason)

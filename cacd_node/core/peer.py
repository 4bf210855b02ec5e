"""A peer with no I/O. The shell reports events, then calls `poll` and carries out the effects."""

from math import inf
from random import Random
from typing import Any

from cacd_node import limits
from cacd_node.core.context import Alarm, Context, log
from cacd_node.core.control.membership import CONNECTED, JoinRequest, Membership
from cacd_node.core.control.meter import Meter
from cacd_node.core.control.revocations import RevokedKeys
from cacd_node.core.control.views import Views
from cacd_node.core.effects import Close, Effect, Ready, Stopped, Write
from cacd_node.core.link.links import Links
from cacd_node.core.link.reachability import Reachability
from cacd_node.core.route.directory import Directory
from cacd_node.core.route.forwarding import Forwarder
from cacd_node.core.transport.chunks import Outgoing
from cacd_node.core.transport.inbox import Inbox
from cacd_node.core.transport.probes import Probes
from cacd_node.core.transport.receiving import Receiver
from cacd_node.core.transport.sending import Sender
from cacd_node.core.transport.sessions import NoiseSessions
from cacd_node.errors import JoinRefused, ProtocolError, VersionMismatch
from cacd_node.overlay.topology import kind_names
from cacd_node.wire import packet as wire
from cacd_node.wire.control import REVOKED, DialBack, DialledBack, LinkNews, PassOn, Revoke
from cacd_node.wire.model import own_version
from cacd_node.wire.packet import Bounce, Lookup, Reply


class Peer:
    def __init__(self, join: JoinRequest, now: float, rng: Random) -> None:
        self._context = context = Context(join.identity.name, now, rng)
        self.counters = context.counters
        self.hops, self.round_trips = context.hops, context.round_trips
        self.inbox = Inbox(context)
        self._views = views = Views(context, self._view_changed)
        self._key = join.identity.public_key
        self._revoked = revoked = RevokedKeys(context, self._revocations_changed)
        self._links = links = Links(context, revoked, self._message, self._review)
        self._reachability = Reachability(context, views, links)
        self._forwarder = forwarder = Forwarder(context, views, links)
        self._meter = meter = Meter(context)
        self._membership = Membership(
            context, join, views, links, meter, revoked, self._coordinator_found
        )
        self._directory = directory = Directory(
            context, views, forwarder, self._membership, revoked, self._found, self._unknown
        )
        self._sessions = sessions = NoiseSessions(
            context, join.identity, forwarder, directory, self._secured
        )
        self._sender = Sender(context, sessions, directory)
        self._receiver = Receiver(context, sessions, self.inbox)
        self._probes = Probes(context, views, forwarder, sessions, directory)
        self._placed = self._announced = False
        self._patience = Alarm(context, self._announce)
        forwarder.handle(wire.BOUNCE, Bounce, self._bounced)
        if join.saved_revocations:
            self._membership.install_revocations(join.saved_revocations)

    @property
    def name(self) -> str:
        return self._context.name

    # --- Time

    @property
    def wake_at(self) -> float:
        return self._context.wake_at

    @property
    def has_work(self) -> bool:
        """Whether a call since the last `poll` has left anything for the next."""
        return self._context.has_work

    def poll(self, now: float) -> list[Effect]:
        self._context.now = now
        self._context.run_due()
        effects, self._context.effects = self._context.effects, []
        return effects

    # --- Connections

    def accepted(self) -> int:
        """A number for a connection that another peer has dialled."""
        return next(self._context.ids)

    def connected(self, connection: int, certificate: bytes, now: float) -> None:
        self._context.now = now
        if self._membership.owns(connection):
            self._membership.connected(certificate)
        else:
            owner = self._reachability if self._reachability.owns(connection) else self._links
            try:
                owner.connected(connection, certificate)
            except ProtocolError as error:
                self._cut(connection, error)

    def received(self, connection: int, frames: list[bytes], now: float) -> None:
        self._context.now = now
        try:
            if self._membership.owns(connection):
                self._membership.received(frames)
            else:
                self._links.received(connection, frames)
        except ProtocolError as error:
            self._cut(connection, error)

    def closed(self, connection: int, reason: str, now: float) -> None:
        self._context.now = now
        if self._membership.owns(connection):
            self._membership.closed(reason)
        elif self._reachability.owns(connection):
            self._reachability.closed(connection, reason)
        else:
            self._links.closed(connection, reason)

    def _cut(self, connection: int, error: ProtocolError) -> None:
        self.counters["protocol_errors"] += 1
        if mismatch := isinstance(error, VersionMismatch):
            self._context.effects.append(Write(connection, own_version()))
            self._links.incompatible(connection, str(error))
        self._context.effects.append(Close(connection, mismatch))
        self.closed(connection, str(error), self._context.now)

    # --- The application. Its calls take effect at the next `poll`.

    def send(self, dst: str, topic: str, message: Outgoing) -> None:
        self._meter.count(dst, message.size, len(message.payloads))
        self._sender.send(dst, topic, message)

    def withdraw(self, dst: str, topic: str, message: Outgoing) -> None:
        self._sender.withdraw(dst, topic, message)

    def probe(self, ticket: Any, dst: str, deadline: float, now: float) -> int:
        self._context.now = now
        return self._probes.start(ticket, dst, deadline)

    def withdraw_probe(self, number: int) -> None:
        self._probes.withdraw(number)

    def leave(self, now: float) -> None:
        """From here on nothing is acknowledged, because nobody would read it."""
        self._context.now = now
        self._receiver.accepting = False
        self._receiver.acknowledger.pay_all()
        self._membership.leave()

    # --- State

    @property
    def waiting_for(self) -> str | None:
        """Why the peer is not ready."""
        current, state = self._views.current, self._membership.state
        if self._membership.leaving:
            return "nothing: it is stopping"
        if current is None:
            return "an assignment" if state == CONNECTED else f"the coordinator at {state}"
        if current.contacts and not current.contacts.keys() & self._links.live.keys():
            name, contact = next(iter(current.contacts.items()))
            return f"a link ({name} at {contact.address}: {self._links.trouble(name)})"
        return None

    def status(self) -> dict[str, Any]:
        current = self._views.current
        return {
            "id": self.name or None,
            "ready": self.waiting_for is None,
            "waiting_for": self.waiting_for,
            "epoch": max(self._membership.epoch, current.assignment.epoch) if current else None,
            "layout": current.own.layout if current else None,
            "codeword": str(current.own.segment.codeword) if current else None,
            "coordinator": self._membership.state,
            "dialable": self._links.dialable,
            "warnings": list(filter(None, [self._reachability.warning])),
            "links": [
                {
                    "peer": name,
                    "kinds": kind_names(contact.kinds),
                    "up": name in self._links.live,
                    "address": str(contact.address),
                    "trouble": self._links.trouble(name),
                }
                for name, contact in sorted(current.contacts.items() if current else ())
            ],
            "unread": len(self.inbox),
            "tables": {
                "connections": len(self._links),
                "sessions": len(self._sessions),
                "sending_channels": len(self._sender),
                "receiving_channels": len(self._receiver),
            },
            "counters": dict(sorted(self.counters.items())),
        }

    # --- News from one part for the others

    def _message(self, neighbour: str, message: LinkNews) -> None:
        match message:
            case PassOn(assignment=signed):
                self._membership.passed_on(signed)
            case Revoke(revocations=signed):
                self._membership.install_revocations(signed)
            case DialBack():
                self._reachability.asked(neighbour)
            case DialledBack():
                self._reachability.answered(neighbour, message)

    def _coordinator_found(self, name: str, record: bytes) -> None:
        self._directory.coordinator_answered(name, record)

    def _view_changed(self) -> None:
        if not self._placed:
            # Until now, another process may have had this name.
            self._placed, self._receiver.horizon = True, self._context.now
        current = self._views.current
        self._directory.forget_former_holders()
        needed = current.contacts if current else ()
        self._links.plan(self._views.contacts(), needed, self._views.spread)
        self._context.soon(self._review)
        self._context.soon(self._readdress)

    def _revocations_changed(self) -> None:
        if self._key in self._revoked:
            self._context.effects.append(Stopped(JoinRefused(REVOKED)))
        self._links.enforce_revocations()
        self._readdress()

    def _readdress(self) -> None:
        self._sessions.review_all()
        for channel in list(self._sender):
            channel.readdress()

    def _review(self) -> None:
        self._membership.report_if_staged()
        current = self._views.current
        if current and not self._announced and self.waiting_for is None:
            if current.contacts.keys() <= self._links.live.keys():
                self._announce()
            elif self._patience.when == inf:
                self._patience.after(limits.READY_TIMEOUT)

    def _announce(self) -> None:
        if not self._announced and self.waiting_for is None:
            self._announced = True
            log.info("%s is ready", self.name)
            self._context.effects.append(Ready())

    def _secured(self, name: str) -> None:
        self._probes.found(name)
        for channel in self._sender.to(name):
            channel.secured()

    def _found(self, name: str) -> None:
        self._forwarder.outages.end(name)
        self._sessions.review(name)
        self._sessions.handshakes.found(name)
        self._probes.found(name)
        for channel in self._sender.to(name):
            channel.readdress()

    def _unknown(self, name: str) -> None:
        self._sessions.close(name)
        self._sessions.handshakes.unknown(name)
        self._probes.unknown(name)
        for channel in self._sender.to(name):
            channel.unknown()

    def _bounced(self, _: Reply, bounce: Bounce) -> None:
        if bounce.reason not in wire.BOUNCE_REASONS:
            raise ProtocolError("a bounce for no known reason")
        if bounce.kind == wire.LOOKUP:
            self._directory.bounced(wire.decode_body(Lookup, bounce.about))
            return
        reason, is_news = bounce.reason, True
        if reason in wire.UNREACHABLE:
            reason, is_news = self._forwarder.outages.not_reached(bounce.dst, reason)
        self._probes.bounced(bounce.dst, reason)
        for channel in self._sender.to(bounce.dst):
            channel.bounced(reason, is_news=is_news)
        if bounce.reason == wire.NO_SESSION:
            self._sessions.doubted(bounce.dst, bounce.about)

"""A peer with no I/O. The shell reports what happened, calls `poll`, and carries out the effects.

This module builds the parts, and hands the events of each to the others.
"""

from math import inf
from random import Random
from typing import Any

from cacd_node import limits
from cacd_node.core import events
from cacd_node.core.context import Alarm, Context, log
from cacd_node.core.control.membership import CONNECTED, JoinRequest, Membership
from cacd_node.core.control.meter import Meter
from cacd_node.core.control.revocations import RevokedKeys
from cacd_node.core.control.views import Views
from cacd_node.core.effects import Close, Effect, Ready, Settled, Stopped, Write
from cacd_node.core.link.links import Links
from cacd_node.core.link.reachability import Reachability
from cacd_node.core.route.directory import Directory
from cacd_node.core.route.forwarding import Forwarder
from cacd_node.core.transport.chunks import Outgoing
from cacd_node.core.transport.destination import Destinations
from cacd_node.core.transport.inbox import Inbox
from cacd_node.core.transport.probes import Probes
from cacd_node.core.transport.receiving import Receiver
from cacd_node.core.transport.requests import Requests
from cacd_node.core.transport.sending import Sender
from cacd_node.core.transport.sessions import NoiseSessions
from cacd_node.core.transport.streams import Streams
from cacd_node.errors import Code, JoinRefused, ProtocolError, VersionMismatch
from cacd_node.overlay.topology import kind_names
from cacd_node.wire.control import REVOKED, DialBack, DialledBack, Found, LinkNews, PassOn, Revoke
from cacd_node.wire.envelopes import CANCELS, STREAMS
from cacd_node.wire.features import feature_names
from cacd_node.wire.framing import HEARTBEAT
from cacd_node.wire.model import own_version
from cacd_node.wire.packet import is_packet


class Peer:
    """Programs also use `send`, `inbox`, `requests`, `streams` and `probes`, and then poll."""

    def __init__(self, join: JoinRequest, now: float, rng: Random) -> None:
        self._context = context = Context(join.identity.name, now, rng, join.features)
        self.counters = context.counters
        self.hops, self.round_trips = context.hops, context.round_trips
        self._join = join
        self._views = views = Views(context)
        self._revoked = revoked = RevokedKeys(context)
        self._links = links = Links(context, revoked)
        meter = Meter(context)
        self._membership = Membership(context, join, views, links.live, meter, revoked)
        self._reachability = Reachability(context, views, links)
        self._forwarder = forwarder = Forwarder(context, views, links)
        self._directory = directory = Directory(
            context, views, forwarder, self._membership, revoked
        )
        self._sessions = sessions = NoiseSessions(context, join.identity, forwarder, directory)
        self._destinations = destinations = Destinations(context, forwarder, directory, sessions)
        self.probes = Probes(context, views, forwarder, directory, sessions, destinations)
        self._sender = sender = Sender(context, meter, sessions, destinations)
        self.inbox = Inbox(context)
        self._receiver = Receiver(context, sessions, self.inbox)
        self.requests = Requests(context, sender)
        self.streams = Streams(context, sender)
        self.send = sender.send
        self._placed = self._announced = False
        self._ready_timeout = Alarm(context, self._announce)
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
        context = self._context
        return bool(context.effects or context.callbacks or context.events)

    def poll(self, now: float) -> list[Effect]:
        context = self._context
        context.now = now
        while (event := context.next_event()) is not None:
            self._dispatch(event)
        effects, context.effects = context.effects, []
        return effects

    # --- Connections

    def accepted(self) -> int:
        """A number for a connection that another peer has dialled."""
        return next(self._context.ids)

    def connected(self, connection: int, certificate: bytes, now: float) -> None:
        self._context.now = now
        try:
            if self._membership.owns(connection):
                self._membership.connected(certificate)
            elif self._reachability.owns(connection):
                self._reachability.connected(connection, certificate)
            else:
                self._links.connected(connection, certificate)
        except ProtocolError as error:
            self._cut(connection, error)

    def received(self, connection: int, frames: list[bytes], now: float) -> None:
        self._context.now = now
        try:
            if self._membership.owns(connection):
                self._from_coordinator(frames)
                return
            neighbour = self._links.heard(connection)
            for frame in frames:
                if neighbour and is_packet(frame):
                    self._forwarder.received(neighbour, frame)
                elif frame != HEARTBEAT:
                    self._from_neighbour(neighbour or "", self._links.received(connection, frame))
                    neighbour = self._links.heard(connection)  # The frame may have changed that.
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

    def _from_coordinator(self, frames: list[bytes]) -> None:
        for message in self._membership.received(frames):
            if isinstance(message, Found):
                self._directory.coordinator_answered(message.name, message.record)
            else:
                self._links.send(message.name, message.encode())

    def _from_neighbour(self, neighbour: str, message: LinkNews | None) -> None:
        match message:
            case PassOn(assignment=signed):
                self._membership.passed_on(signed)
            case Revoke(revocations=signed):
                self._membership.install_revocations(signed)
            case DialBack():
                self._reachability.asked(neighbour)
            case DialledBack():
                self._reachability.answered(neighbour, message)

    def _cut(self, connection: int, error: ProtocolError) -> None:
        self.counters["protocol_errors"] += 1
        if mismatch := isinstance(error, VersionMismatch):
            self._context.effects.append(Write(connection, own_version()))
            self._links.incompatible(connection, str(error))
        self._context.effects.append(Close(connection, mismatch))
        self.closed(connection, str(error), self._context.now)

    # --- Programs

    def withdraw(self, dst: str, topic: str, message: Outgoing) -> None:
        self._sender.withdraw(dst, topic, message)
        self.requests.cancel(message.request)

    def probe(self, ticket: Any, dst: str, deadline: float, now: float) -> int:
        self._context.now = now
        return self.probes.start(ticket, dst, deadline)

    def leave(self, now: float) -> None:
        """From here on nothing is acknowledged, because nobody would read it."""
        self._context.now = now
        self.streams.abort_all("a peer has stopped")
        self._receiver.stop_accepting()
        self._membership.leave()

    # --- Events

    def _dispatch(self, event: events.Event) -> None:
        match event:
            case events.Delivered():
                self._delivered(*event)
            case events.MessagesSettled():
                self._settled(event)
            case events.RoomMade():
                self._receiver.resume()
            case events.LookupBounced(lookup):
                self._directory.bounced(lookup)
            case events.LinksChanged():
                self._review_readiness()
            case events.ViewChanged():
                self._view_changed()
            case events.RevocationsChanged():
                self._revocations_changed()
            case events.Bounced("", code):
                self.probes.seek_bounced(code)
            case _:
                self._destinations.handle(event)

    def _delivered(self, src: str, topic: str, contents: list[Any], features: int) -> None:
        for content in contents:
            if topic == STREAMS:
                self.streams.received(src, content, features)
            elif topic == CANCELS:
                self.inbox.cancel(src, content)
            else:
                self.requests.replied(src, *content)

    def _settled(self, event: events.MessagesSettled) -> None:
        dst, topic, messages, outcome = event
        tickets = []
        for message in messages:
            if topic == STREAMS:
                self.streams.settled(dst, message, outcome)
            elif message.request:
                self.requests.transmitted(message, outcome)
            else:
                tickets.append(message.ticket)
        if tickets:
            self._context.effects.append(Settled(tickets, outcome))

    def _view_changed(self) -> None:
        current = self._views.current
        if current and not self._placed:
            # Until now, another process may have had this name.
            self._placed, self._receiver.horizon = True, self._context.now
        self._directory.forget_former_holders()
        needed = current.contacts if current else ()
        self._links.plan(self._views.contacts(), needed, self._views.spread)
        self._review_readiness()
        self._destinations.review_all()

    def _revocations_changed(self) -> None:
        if self._join.identity.public_key in self._revoked:
            self._context.effects.append(Stopped(JoinRefused(REVOKED, code=Code.REVOKED)))
        self._links.enforce_revocations()
        self._destinations.review_all()

    def _review_readiness(self) -> None:
        self._membership.report_if_staged()
        current = self._views.current
        if current and not self._announced and self.waiting_for is None:
            if current.contacts.keys() <= self._links.live.keys():
                self._announce()
            elif self._ready_timeout.when == inf:
                self._ready_timeout.after(limits.READY_TIMEOUT)

    def _announce(self) -> None:
        if not self._announced and self.waiting_for is None:
            self._announced = True
            log.info("%s is ready", self.name)
            self._context.effects.append(Ready())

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
            return f"a link ({name} at {contact.address}: {self._links.error(name)})"
        return None

    def status(self) -> dict[str, Any]:
        current = self._views.current
        return {
            "id": self.name or None,
            "ready": self.waiting_for is None,
            "waiting_for": self.waiting_for,
            "release": self._join.release,
            "features": feature_names(self._context.features),
            "epoch": max(self._membership.epoch, current.assignment.epoch) if current else None,
            "layout": current.own.layout if current else None,
            "codeword": str(current.own.segment.codeword) if current else None,
            "coordinator": self._membership.state,
            "coordinator_features": feature_names(self._membership.features),
            "dialable": self._links.dialable,
            "warnings": list(filter(None, [self._reachability.warning])),
            "links": [
                {
                    "peer": name,
                    "kinds": kind_names(contact.kinds),
                    "up": name in self._links.live,
                    "address": str(contact.address),
                    "trouble": self._links.error(name),
                    "features": feature_names(self._links.features(name)),
                }
                for name, contact in sorted(current.contacts.items() if current else ())
            ],
            "unread": len(self.inbox),
            "tables": {
                "connections": len(self._links),
                "sessions": len(self._sessions),
                "destinations": len(self._destinations),
                "sending_channels": len(self._sender),
                "receiving_channels": len(self._receiver),
                "requests": len(self.requests),
                "streams": len(self.streams),
            },
            "counters": dict(sorted(self.counters.items())),
        }

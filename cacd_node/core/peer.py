"""A peer with no I/O. The shell reports what happened, calls `poll`, and carries out the effects.

This module builds the parts, and hands the events of each to the others.
"""

from math import inf
from random import Random
from typing import TYPE_CHECKING, Any

from cacd_node import limits
from cacd_node.core import events
from cacd_node.core.context import Alarm, Context, log
from cacd_node.core.control.membership import JoinRequest, Membership
from cacd_node.core.control.meter import Meter
from cacd_node.core.control.policy import HeldPolicy
from cacd_node.core.control.revocations import RevokedKeys
from cacd_node.core.control.views import Views
from cacd_node.core.departure import Departure
from cacd_node.core.effects import Close, Commit, Effect, Ready, Settled, Stopped, Write
from cacd_node.core.group.announcer import Announcer
from cacd_node.core.group.calls import Transport
from cacd_node.core.group.offers import Offers
from cacd_node.core.group.registry import Registry
from cacd_node.core.group.rosters import Rosters
from cacd_node.core.group.services import Services
from cacd_node.core.link.gossip import PolicyGossip
from cacd_node.core.link.homes import Homes
from cacd_node.core.link.links import Links, Wanted
from cacd_node.core.link.lookahead import Lookahead
from cacd_node.core.link.races import Races
from cacd_node.core.link.reachability import Reachability
from cacd_node.core.link.trials import Trials
from cacd_node.core.pubsub.pubsub import PubSub
from cacd_node.core.route.directory import Directory
from cacd_node.core.route.forwarding import Forwarder
from cacd_node.core.status import Status
from cacd_node.core.transport.chunks import Attempt, Outgoing
from cacd_node.core.transport.destination import Destinations
from cacd_node.core.transport.guard import Guard
from cacd_node.core.transport.inbox import Inbox
from cacd_node.core.transport.keepalives import Keepalives
from cacd_node.core.transport.probes import Probes
from cacd_node.core.transport.punches import Punches
from cacd_node.core.transport.receiving import Receiver
from cacd_node.core.transport.requests import Requests
from cacd_node.core.transport.sending import Sender
from cacd_node.core.transport.sessions import NoiseSessions
from cacd_node.core.transport.streams import Streams
from cacd_node.errors import Code, JoinRefused, ProtocolError, VersionMismatch
from cacd_node.wire import control
from cacd_node.wire.envelopes import (
    BATCHES,
    CANCELS,
    FEEDS,
    NO_REPLY,
    REPLIES,
    STREAMS,
    TRANSFERS,
    ReplyHeader,
    no_reply,
    reply_topic,
    wrap_reply,
)
from cacd_node.wire.features import Feature
from cacd_node.wire.framing import HEARTBEAT
from cacd_node.wire.model import own_version
from cacd_node.wire.names import Address
from cacd_node.wire.packet import is_packet

if TYPE_CHECKING:
    from cacd_node.core.durable.disk import Done
    from cacd_node.core.durable.durable import Durable


class Peer:
    """Programs also use `send` and the public parts, after `set_time`, and then poll."""

    def __init__(self, join: JoinRequest, now: float, rng: Random) -> None:
        self._context = context = Context(join.identity.name, now, rng, join.features)
        self.counters = context.counters
        self.hops, self.round_trips = context.hops, context.round_trips
        self._join = join
        self._views = views = Views(context)
        self._revoked = revoked = RevokedKeys(context)
        self._races = races = Races(context)
        self._links = links = Links(context, join.identity.public_key, revoked, races)
        meter = Meter(context)
        self._policy = policy = HeldPolicy(context)
        self._membership = membership = Membership(
            context, join, views, links, meter, revoked, policy
        )
        self._gossip = PolicyGossip(context, links, membership, policy)
        self._lookahead = Lookahead(views, links, membership)
        self._reachability = Reachability(context, views, links, races)
        self._trials = Trials(context, races, membership)
        self._homes = Homes(context, views, links, membership)
        self._forwarder = forwarder = Forwarder(context, views, links, self._homes)
        self._directory = directory = Directory(
            context, views, forwarder, membership, revoked, links.live
        )
        self._status = Status(
            context, join, membership, views, links, self._homes, self._reachability, directory
        )
        self._sessions = sessions = NoiseSessions(context, join.identity, forwarder, directory)
        self._guard = guard = Guard(context, policy, directory, join.identity.session_key)
        self._destinations = destinations = Destinations(context, forwarder, directory, sessions)
        self.probes = Probes(context, views, forwarder, directory, sessions, destinations)
        self._punches = Punches(context, views, links, races, sessions, destinations)
        self._sender = sender = Sender(context, meter, sessions, destinations, guard)
        self.inbox = Inbox(context)
        self._receiver = Receiver(context, sessions, self.inbox, guard)
        self._keepalives = keepalives = Keepalives(context, destinations, links.live)
        self.requests = Requests(context, sender, keepalives)
        self.streams = Streams(context, sender, guard)
        self.rosters = Rosters(context, membership)
        self._registry = Registry(context, views, forwarder, membership, revoked)
        self.announcer = Announcer(context, join.identity, views, forwarder, membership)
        self.offers = Offers(context, self.announcer, self.inbox, sender, guard)
        transport = Transport(sender, self.requests, self.streams)
        self.services = Services(
            context, views, forwarder, membership, self.rosters, keepalives, transport, guard
        )
        self.pubsub = PubSub(
            *(context, join.identity, views, forwarder, directory),
            *(sender, keepalives, self.announcer, guard),
        )
        self._departure = Departure(
            context, membership, self.offers, sender, self._receiver, self.streams, self.pubsub
        )
        self.send = sender.send
        self._placed = self._announced = False
        self._ready_timeout = Alarm(context, self._announce)
        self._durable: Durable | None = None
        if join.has_queue_file:
            self.durable.disk.open()

    @property
    def durable(self) -> "Durable":
        """It is built at its first use."""
        if self._durable is None:
            from cacd_node.core.durable.durable import Durable

            self._durable = Durable(
                *(self._context, self._join, self._membership, self._revoked, self._guard),
                *(self._sender, self.probes, self.requests, self.inbox),
            )
        return self._durable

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

    def set_time(self, now: float) -> None:
        self._context.now = now

    def poll(self, now: float) -> list[Effect]:
        context = self._context
        context.now = now
        while (event := context.next_event()) is not None:
            self._dispatch(event)
        effects, context.effects = context.effects, []
        return effects

    # --- The disk

    def committed(self, results: "list[Done]", wall: float, now: float) -> None:
        self._context.now = now
        self.durable.disk.committed(results, wall)

    def last_commit(self) -> Commit:
        """What has yet to be written when the peer has stopped."""
        if self._durable is None:
            return Commit([], False)
        self._durable.receiver.flush()
        return self._durable.disk.take_next()

    # --- Connections

    def new_id(self) -> int:
        """A number for a connection that another peer has dialled, or for a stream to be opened."""
        return next(self._context.ids)

    def listens_at(self, addresses: tuple[Address, ...]) -> None:
        """The coordinator is told of them at each join."""
        self._context.addresses = addresses

    def answered(self, connection: int, now: float) -> None:
        """A dial has got as far as its TLS handshake."""
        self._context.now = now
        if self._races.owns(connection):
            self._races.answered(connection)

    def connected(
        self, connection: int, certificate: bytes, now: float, round_trip: float | None = None
    ) -> None:
        """`round_trip` is the kernel's measure of it, if there is one."""
        self._context.now = now
        try:
            if self._membership.owns(connection):
                self._membership.connected(certificate)
            elif self._races.owns(connection):
                self._races.connected(connection, certificate, round_trip)
            else:
                self._links.accepted(connection, certificate)
        except ProtocolError as error:
            self._cut(connection, error)

    def received(self, connection: int, frames: list[bytes], now: float) -> None:
        self._context.now = now
        try:
            if self._membership.owns(connection):
                self._from_coordinator(frames)
                return
            neighbour = self._links.heard(connection)
            if not neighbour and self._trials.owns(connection):
                self._trials.received(connection, frames)
                return
            for frame in frames:
                if neighbour and is_packet(frame):
                    self._forwarder.received(neighbour, frame)
                elif frame != HEARTBEAT:
                    self._from_neighbour(neighbour or "", self._links.received(connection, frame))
                    neighbour = self._links.heard(connection)  # The frame may have changed that.
        except ProtocolError as error:
            self._cut(connection, error)

    def drained(self, connection: int, now: float) -> None:
        self._context.now = now
        self._links.drained(connection)

    def closed(self, connection: int, reason: str, now: float) -> None:
        self._context.now = now
        if self._membership.owns(connection):
            self._membership.closed(reason)
        elif self._races.owns(connection):
            self._races.closed(connection, reason)
        elif self._trials.owns(connection):
            self._trials.closed(connection, reason)
        else:
            self._links.closed_by_peer(connection, reason)

    def _from_coordinator(self, frames: list[bytes]) -> None:
        for message in self._membership.received(frames):
            match message:
                case control.Found():
                    self._directory.coordinator_answered(message)
                case control.Members():
                    self.rosters.received(message)
                case control.Measure():
                    self._trials.start(message)
                case control.PassOn(name=name):
                    self._links.send(name, message.encode())
        self._directory.coordinator_heard()

    def _from_neighbour(self, neighbour: str, message: control.LinkNews | None) -> None:
        match message:
            case control.PassOn(assignment=signed):
                self._membership.passed_on(signed)
            case control.Revoke(revocations=signed):
                self._membership.install_revocations(signed)
            case control.HasPolicy(serial=serial):
                self._gossip.told(neighbour, serial)
            case control.WantsPolicy():
                self._gossip.asked(neighbour)
            case control.Enforce(policy=signed):
                self._membership.install_policy(signed)
            case control.DialBack():
                self._reachability.asked(neighbour)
            case control.DialledBack():
                self._reachability.answered(neighbour, message)
            case control.Ticket(record=signed):
                self._homes.ticket_shown(neighbour, signed)
            case control.Neighbours(neighbourhood=signed):
                self._lookahead.told(neighbour, signed)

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

    def reply(
        self, ticket: Any, dst: str, header: ReplyHeader, payload: bytes, deadline: float
    ) -> Outgoing:
        self.offers.answered(dst, header.request)
        message = Outgoing(ticket, [wrap_reply(header, payload)], deadline, awaits_restart=False)
        self.send(dst, reply_topic(payload), message)
        return message

    def abandon(self, src: str, request: int) -> None:
        """The program that took this request has ended."""
        self.offers.answered(src, request)
        self._sender.notify(src, REPLIES, no_reply(request, NO_REPLY))

    def leave(self, now: float) -> None:
        self._context.now = now
        self._status.is_stopping = True
        self._departure.begin()

    # --- Events

    def _dispatch(self, event: events.Event) -> None:
        match event:
            case events.Delivered():
                self._delivered(event)
            case events.MessagesSettled():
                self._settled(event)
            case events.RoomMade():
                self._receiver.resume()
            case events.LookupBounced(lookup):
                self._directory.bounced(lookup)
            case events.LinksChanged():
                self._links_changed()
            case events.LinkLost():
                self._sender.link_lost()
            case events.ViewChanged():
                self._view_changed()
            case events.RevocationsChanged():
                self._revocations_changed()
            case events.Bounced("", code):
                self.probes.seek_bounced(code)
            case _:
                self._dispatch_about_peers(event)

    def _dispatch_about_peers(self, event: events.Event) -> None:
        match event:
            case events.PeerAnswered(name):
                self._keepalives.answered(name)
                self.services.liveness_changed(name)
            case events.Bounced(name, Code.HUNG_UP):
                self._keepalives.hung_up(name)
                self.services.liveness_changed(name)
            case events.PeerGone(name):
                self._keepalives.gone(name)
                self.requests.gone(name)
                self.services.liveness_changed(name)
            case events.PeerRestarted(name):
                self.requests.restarted(name)
            case events.RecordFound() | events.NameUnknown() | events.Bounced():
                if self._durable and isinstance(event, events.NameUnknown):
                    self._durable.sender.name_unknown(event)
                self._destinations.handle(event)
            case _:
                self._dispatch_about_groups(event)

    def _dispatch_about_groups(self, event: events.Event) -> None:
        match event:
            case events.ServiceCalled():
                self.offers.called(event)
            case events.PolicyChanged():
                self._guard.review(is_placed=self._placed)
                self._gossip.policy_changed()
            case events.RightsChanged():
                self.streams.review_rights()
                self.pubsub.review_rights()
            case events.InboxLow(topic):
                self.durable.receiver.fetch(topic)
            case events.InstancesListed(answer):
                self.services.listed(answer)
                self.pubsub.publisher.listed(answer)
            case events.RosterChanged():
                self.services.roster_changed(event)
            case events.CoordinatorChanged():
                self.rosters.coordinator_changed()
                self._directory.republisher.coordinator_changed()
                if self.announcer.services:
                    self.announcer.tell_coordinator()

    def _delivered(self, delivery: events.Delivered) -> None:
        topic, contents, session = delivery
        src, tags = session.peer, session.tagging.tags
        for content in contents:
            if topic == STREAMS:
                self.streams.received(session, content)
            elif topic in (BATCHES, FEEDS):
                self.pubsub.received(session, content)
            elif topic == TRANSFERS:
                if session.features & Feature.DURABLE:
                    self.durable.receiver.received(session, *content)
            elif topic == CANCELS:
                self.inbox.cancel(src, content)
                self.offers.answered(src, content)
            else:
                self.requests.replied(src, content[0], content[1], tags)

    def _settled(self, event: events.MessagesSettled) -> None:
        dst, topic, messages, outcome = event
        tickets = []
        for message in messages:
            if topic == STREAMS:
                self.streams.settled(dst, message, outcome)
            elif message.request:
                self.requests.transmitted(message, outcome)
            elif type(message.ticket) is Attempt:
                message.ticket.ended(outcome)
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
        self._homes.review()
        self._plan_links()
        self._links_changed()
        self._destinations.review_all()
        self._guard.review(is_placed=self._placed)
        self._registry.hand_over()
        self.pubsub.subscriber.view_changed()

    def _links_changed(self) -> None:
        if self._homes.review():
            self._plan_links()
        self._punches.review()
        self._gossip.review()
        self._lookahead.review()
        self.announcer.renew_soon()
        self._review_readiness()

    def _plan_links(self) -> None:
        wanted = {
            name: Wanted(each.key, each.addresses, each.kinds, is_eager=each.layout is not None)
            for name, each in self._views.contacts().items()
        }
        self._links.plan(wanted | self._homes.wanted, self._status.needed, self._views.spread)

    def _revocations_changed(self) -> None:
        if self._join.identity.public_key in self._revoked:
            error = JoinRefused(control.REVOKED, code=Code.REVOKED)
            self._context.effects.append(Stopped(error))
        self._links.enforce_revocations()
        if self._durable:
            self._durable.review()
        self._destinations.review_all()
        self._guard.review(is_placed=self._placed)

    def _review_readiness(self) -> None:
        self._membership.report_if_staged()
        current = self._views.current
        if current and not self._announced and self.waiting_for is None:
            if self._status.needed.keys() <= self._links.live.keys():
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
    def queued_for_links(self) -> int:
        return self._links.queued_bytes

    @property
    def waiting_for(self) -> str | None:
        return self._status.waiting_for

    def status(self) -> dict[str, Any]:
        report, durable = self._status.report(), self._durable
        report["warnings"] += durable.warnings if durable else []
        return report | {
            "warnings": [*report["warnings"], *self._policy.warnings, *self.offers.warnings],
            "policy": self._policy.report,
            "services": self.announcer.services,
            "unread": len(self.inbox) + (durable.receiver.unfetched if durable else 0),
            "durable": durable.totals() if durable else None,
            "tables": {
                "connections": len(self._links),
                "sessions": len(self._sessions),
                "destinations": len(self._destinations),
                "sending_channels": len(self._sender),
                "receiving_channels": len(self._receiver),
                "requests": len(self.requests),
                "streams": len(self.streams),
                "keepalives": len(self._keepalives),
                "rosters": len(self.rosters),
                "watchers": self.rosters.waiting,
                "held_records": len(self._directory.deposits),
                "held_offers": len(self._registry),
                "called_services": len(self.services),
                "service_calls": self.services.calls,
                "recipients": len(durable.sender.recipients) if durable else 0,
                **self.pubsub.tables,
            },
        }

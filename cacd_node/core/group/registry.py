"""The offers that this peer holds for others, as a replica of their service's name.

They are soft state: nothing is saved, and each instance keeps sending its own. Subscribers are
held in the same way, under the key of their first token.
"""

from hashlib import blake2s
from math import inf
from typing import Any, NamedTuple

from cacd_node import limits
from cacd_node.core.context import Alarm, Context
from cacd_node.core.control.membership import Membership
from cacd_node.core.control.revocations import RevokedKeys
from cacd_node.core.control.views import Views
from cacd_node.core.events import InstancesListed
from cacd_node.core.route.forwarding import Forwarder
from cacd_node.core.route.replicas import SPARES
from cacd_node.errors import ProtocolError
from cacd_node.trust.certificates import is_signed_by, unverified
from cacd_node.wire import packet as wire
from cacd_node.wire.documents import Offer, Record
from cacd_node.wire.framing import pack
from cacd_node.wire.names import is_name
from cacd_node.wire.packet import Discover, Instances, Packet, Register, Registered, Reply


class _Held(NamedTuple):
    signed: bytes
    point: int  # to which it was sent; -1 once it has been handed over
    key: bytes
    incarnation: int
    number: int
    zone_name: str
    is_withdrawn: bool  # It is then kept only so that no earlier offer can follow it.
    expires_at: float

    def outranks(self, offer: Offer) -> bool:
        """Two processes' numbers have no order, so one's offer is worth more than its absence."""
        if offer.incarnation == self.incarnation:
            return offer.number <= self.number
        return not offer.lifetime


class Registry:
    def __init__(
        self,
        context: Context,
        views: Views,
        forwarder: Forwarder,
        membership: Membership,
        revoked: RevokedKeys,
    ) -> None:
        self._context = context
        self._views = views
        self._forwarder = forwarder
        self._membership = membership
        self._revoked = revoked
        self._offers: dict[str, dict[str, _Held]] = {}  # by service and instance
        self._count = 0
        self._sweeper = Alarm(context, self._sweep)
        forwarder.handle(wire.REGISTER, Register, self._registered)
        forwarder.handle(wire.DISCOVER, Discover, self._asked)
        forwarder.handle(wire.INSTANCES, Instances, self._answered)

    def __len__(self) -> int:
        return self._count

    def hand_over(self) -> None:
        """A re-plan moves every replica at once, and instances in other zones do not know of it."""
        current, now = self._views.current, self._context.now
        if current is None:
            return
        for instances in self._offers.values():
            for name, held in instances.items():
                is_live = held.expires_at > now and not held.is_withdrawn and held.point >= 0
                if is_live and not current.own.segment.covers(held.point):
                    instances[name], there = (
                        held._replace(point=-1),
                        current.point(current.own.zone, held.point),
                    )
                    self._forwarder.send_to_point(wire.REGISTER, there, Register(held.signed))

    def _registered(self, packet: Packet, register: Register) -> None:
        if len(register.offer) > limits.MAX_OFFER:
            raise ProtocolError("an offer over the limit")
        offer = unverified(Offer, register.offer)
        record = self._membership.open(Record, offer.record)
        if record.key in self._revoked or not is_signed_by(record.key, Offer, register.offer):
            raise ProtocolError("an offer that its instance has not signed")
        is_kept = self._keep(record, offer, register.offer, packet.start)
        if offer.lifetime:
            answer = Registered(offer.service, offer.number, is_kept)
            self._forwarder.reply(packet.path, wire.REGISTERED, answer)

    def _keep(self, record: Record, offer: Offer, signed: bytes, point: int) -> bool:
        instances = self._offers.get(offer.service, {})
        if known := instances.get(record.name):
            if known.outranks(offer):
                return True
        elif self._count >= limits.MAX_HELD_OFFERS or (
            sum(not each.is_withdrawn for each in instances.values()) >= limits.MAX_INSTANCES
        ):
            return False
        self._count += known is None
        self._offers[offer.service] = instances
        instances[record.name] = _Held(
            *(signed, point, record.key, offer.incarnation, offer.number, offer.zone_name or ""),
            is_withdrawn=not offer.lifetime,
            expires_at=self._context.now + (offer.lifetime or limits.OFFER_RENEWAL),
        )
        if self._sweeper.when == inf:
            self._sweeper.after(limits.OFFER_RENEWAL)
        return True

    def _asked(self, packet: Packet, question: Discover) -> None:
        if len(question.service) + len(question.cookie) > 2 * limits.MAX_NAME:
            raise ProtocolError("a malformed question for a service")
        found = [
            (name, held)
            for name, held in self._offers.get(question.service, {}).items()
            if held.expires_at > self._context.now
            if not (held.is_withdrawn or held.key in self._revoked)
        ][: limits.MAX_INSTANCES]
        if question.replica in SPARES and not (found or self._forwarder.has_old_neighbour):
            return  # Where no peer is old, offers do not come here, so this would mislead.
        found.sort()
        names, zones = [name for name, _ in found], [held.zone_name for _, held in found]
        lists: tuple[list[Any], ...] = names, zones, [held.incarnation for _, held in found]
        digest = blake2s(pack(lists), digest_size=16).digest()
        news = ([], [], []) if digest == question.digest else lists
        answer = Instances(question.service, question.replica, question.cookie, digest, *news)
        self._forwarder.reply(packet.path, wire.INSTANCES, answer)

    def _answered(self, _: Reply, answer: Instances) -> None:
        names, zones, numbers = answer.names, answer.zones, answer.incarnations
        is_even = len(names) == len(zones) == len(numbers) <= limits.MAX_INSTANCES
        are_names = all(map(is_name, [*names, *filter(None, zones)]))
        is_short = len(answer.digest) <= limits.MAX_NAME
        if not (is_even and are_names and is_short and {*map(type, numbers)} <= {int}):
            raise ProtocolError("a malformed list of instances")
        self._context.events.append(InstancesListed(answer))

    def _sweep(self) -> None:
        now = self._context.now
        self._offers = {
            service: kept
            for service, instances in self._offers.items()
            if (kept := {name: it for name, it in instances.items() if it.expires_at > now})
        }
        self._count = sum(map(len, self._offers.values()))
        if self._offers:
            self._sweeper.after(limits.OFFER_RENEWAL)

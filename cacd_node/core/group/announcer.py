"""Tells the replicas of a service's name, and the coordinator, that this peer offers it.

A subscriber's key is offered in the same way, but to the replicas alone.
"""

from dataclasses import dataclass, field
from functools import partial
from math import inf
from typing import Any

from cacd_node import limits
from cacd_node.core.context import Alarm, Context
from cacd_node.core.control.membership import Membership
from cacd_node.core.control.views import Views
from cacd_node.core.effects import Settled
from cacd_node.core.route.forwarding import Forwarder
from cacd_node.core.route.replicas import replicas_of, spare_replicas_of
from cacd_node.errors import Code, ListenError
from cacd_node.trust.certificates import sign
from cacd_node.trust.identity import Identity
from cacd_node.wire import packet as wire
from cacd_node.wire.control import Serving
from cacd_node.wire.documents import Offer
from cacd_node.wire.names import SERVICE_PREFIX
from cacd_node.wire.packet import Register, Registered, Reply
from cacd_node.wire.subjects import KEY_PREFIX


@dataclass(slots=True)
class _Service:
    number: int  # of its first offer
    incarnation: int
    users: int = 0  # programs and listeners
    verdict: bool | None = None  # whether any replica has kept it; None until one answers
    kept_at: float = inf  # when the first did
    latest: int = 0  # the number of its latest offer,
    unanswered: int = 0  # and how many replicas have yet to answer that
    has_spares: bool = False
    waiting: list[Any] = field(default_factory=list)  # tickets


class Announcer:
    def __init__(
        self,
        context: Context,
        identity: Identity,
        views: Views,
        forwarder: Forwarder,
        membership: Membership,
    ) -> None:
        self._offered: dict[str, _Service] = {}
        self._context = context
        self._identity = identity
        self._views = views
        self._forwarder = forwarder
        self._membership = membership
        self._renewal = Alarm(context, self._renew)
        self._renewed_at = -inf
        forwarder.handle(wire.REGISTERED, Registered, self._registered)

    @property
    def services(self) -> list[str]:
        return sorted(each for each in self._offered if not each.startswith(KEY_PREFIX))

    def add(self, service: str) -> None:
        if service not in self._offered:
            self._check_room(service)
            context = self._context
            own = self._offered[service] = _Service(next(context.ids), context.rng.getrandbits(63))
            self._changed(service, own, limits.OFFER_LIFETIME)
            self._renewal.at(min(self._renewal.when, context.now + limits.OFFER_RENEWAL))
        self._offered[service].users += 1

    def remove(self, service: str) -> None:
        self._offered[service].users -= 1
        if not self._offered[service].users:
            self._settle(service, own := self._offered.pop(service))
            self._changed(service, own, 0)

    def _check_room(self, service: str) -> None:
        if service.startswith(KEY_PREFIX):
            count, most = len(self._offered) - len(self.services), limits.MAX_SUBSCRIBED_TOKENS
            text = f"this peer already subscribes under {most} first tokens"
        else:
            count, most = len(self.services), limits.MAX_OFFERS
            text = f"this peer already offers {most} services"
        if count >= most:
            raise ListenError(text, code=Code.OVER_LIMIT)

    def _changed(self, service: str, own: _Service, lifetime: float) -> None:
        if not service.startswith(KEY_PREFIX):
            self.tell_coordinator()
        self._register(service, own, lifetime)

    def confirm(self, ticket: Any, service: str) -> None:
        """Settles once callers can find this peer, or it is not worth waiting any longer."""
        own = self._offered.get(service) or _Service(0, 0, verdict=True)
        own.waiting.append(ticket)
        if own.verdict:
            self._settle(service, own)
        elif len(own.waiting) == 1:
            timeout = self._context.timeout(limits.OFFER_TIMEOUT)
            Alarm(self._context, lambda: self._settle(service, own)).after(timeout)

    def kept_at(self, service: str) -> float:
        return self._offered[service].kept_at

    def tell_coordinator(self) -> None:
        if self._membership.knows_fleets:
            self._membership.send(Serving(services=self.services))

    def renew_soon(self) -> None:
        """A replica may have moved, or restarted with nothing."""
        if self._offered:
            self._renewal.at(min(self._renewal.when, self._renewed_at + limits.OFFER_PAUSE))

    def _renew(self) -> None:
        self._renewed_at = self._context.now
        for service, own in self._offered.items():
            self._register(service, own, limits.OFFER_LIFETIME)
        if self._offered:
            self._renewal.after(limits.OFFER_RENEWAL)

    def _register(self, service: str, own: _Service, lifetime: float) -> None:
        if current := self._views.current:
            offer = Offer(
                service=service,
                record=current.assignment.record,
                zone_name=current.assignment.zone_name,
                incarnation=own.incarnation,
                number=next(self._context.ids),
                lifetime=lifetime,
            )
            register = Register(sign(self._identity.private_key, offer))
            places = replicas_of(SERVICE_PREFIX + service, current)
            own.latest, own.unanswered = offer.number, len(places)
            for locator in places.values():
                self._forwarder.send_to_point(wire.REGISTER, locator, register)
            to_spares = partial(self._register_at_spares, own, offer, register)
            if lifetime:
                Alarm(self._context, to_spares).after(self._context.timeout(limits.SEARCH_ROUND))
            elif own.has_spares:
                to_spares()

    def _register_at_spares(self, own: _Service, offer: Offer, register: Register) -> None:
        """An asker turns to them if the replicas that are not old are silent for a moment."""
        is_mixed = own.unanswered > 0 or self._forwarder.has_old_neighbour
        if (current := self._views.current) and own.latest == offer.number and is_mixed:
            own.has_spares = True
            for locator in spare_replicas_of(SERVICE_PREFIX + offer.service, current).values():
                self._forwarder.send_to_point(wire.REGISTER, locator, register)

    def _registered(self, _: Reply, answer: Registered) -> None:
        if (own := self._offered.get(answer.service)) and answer.number > own.number:
            own.unanswered -= answer.number == own.latest
            own.verdict = own.verdict or answer.is_kept
            if own.verdict:
                own.kept_at = min(own.kept_at, self._context.now)
                self._settle(answer.service, own)

    def _settle(self, service: str, own: _Service) -> None:
        text = f"{SERVICE_PREFIX}{service} already has {limits.MAX_INSTANCES} instances"
        if service.startswith(KEY_PREFIX):
            text = f"{limits.MAX_INSTANCES} peers already subscribe under that first token"
        refusal = ListenError(f"{text}, or its replicas are full", code=Code.OVER_LIMIT)
        while own.waiting:
            outcome = refusal if own.verdict is False else None
            self._context.effects.append(Settled([own.waiting.pop()], outcome))

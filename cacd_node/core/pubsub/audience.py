"""The subscribers under one key, as a publisher finds and invites them.

While it publishes, it asks a replica twice a second. A message is done only once a question from
about its own time has been answered, and all whom that named have said what they want. So no
subscriber has to find its publishers, and a publisher that is idle costs nothing.
"""

from dataclasses import dataclass
from math import inf

from cacd_node import limits
from cacd_node.core.context import Context
from cacd_node.core.control.views import Views
from cacd_node.core.pubsub.relay import Relay
from cacd_node.core.route.forwarding import Forwarder
from cacd_node.core.route.replicas import replicas_of, spare_replicas_of
from cacd_node.core.transport.guard import Party
from cacd_node.core.transport.keepalives import Keepalives, Liveness
from cacd_node.wire import packet as wire
from cacd_node.wire.feeds import Invite
from cacd_node.wire.names import SERVICE_PREFIX
from cacd_node.wire.packet import Discover, Instances


@dataclass(slots=True)
class _Guest:
    offer: int  # its incarnation
    invited_at: float
    has_answered: bool = False
    unlisted_at: float = inf


@dataclass(slots=True)
class _Wait:
    listed_at: float  # of the last list without it, which is good enough for older batches
    seconds: float = 0.0  # It counts ticks.
    repeat_at: float = limits.INVITE_RETRY


class Audience:
    def __init__(
        self,
        context: Context,
        views: Views,
        forwarder: Forwarder,
        relay: Relay,
        keepalives: Keepalives,
        key: str,
    ) -> None:
        self.key = key
        self.used_at = context.now
        self.forbidden: dict[str, tuple[Party, dict[int, str]]] = {}  # patterns, by guest and id
        self.last_used_by = 0  # the number of the publisher's batch
        self.unanswered_for = 0.0  # It counts ticks, since this peer may have been paused.
        self.listed_at = -inf  # when the latest question that was answered had left
        self._context = context
        self._views = views
        self._forwarder = forwarder
        self._relay = relay
        self._keepalives = keepalives
        self._guests: dict[str, _Guest] = {}
        self._awaited: dict[str, _Wait] = {}  # invitations that have had no answer
        self._digest = b""  # of the last list
        self._cookie = b""  # of the question under way
        self._asked_at = self._retry_at = -inf
        self._silent: set[int] = set()  # replicas
        self._turn = context.rng.randrange(limits.DIRECTORY_REPLICAS)
        self._has_any_answer = False

    @property
    def is_idle(self) -> bool:
        """One more question follows the last message, for whoever had only just subscribed."""
        return self.listed_at > self.used_at and not self._awaited

    @property
    def is_gathering(self) -> bool:
        """Those that are invited together get their first batches together."""
        waits = (each.seconds for each in self._awaited.values())
        return 0 < min(waits, default=0) < limits.GATHERING

    def has_found_all_by(self, time: float) -> bool:
        listed_at = min((each.listed_at for each in self._awaited.values()), default=self.listed_at)
        return listed_at >= time - limits.AUDIENCE_FRESHNESS

    # --- The replicas

    def refresh(self) -> None:
        """A replica may have missed an offer, so they take turns. After a pause, more are asked."""
        now = self._context.now
        is_fresh = now - self._asked_at < limits.AUDIENCE_REFRESH
        if self._cookie or is_fresh or not self._views.current:
            return
        self._cookie, self._asked_at = self._context.rng.randbytes(8), now
        self._has_any_answer = False
        age = now - self.listed_at
        self._ask(1 if age < limits.RETENTION else 2 if age < limits.OFFER_LIFETIME else None)

    def answered(self, answer: Instances) -> None:
        if not self._cookie or answer.cookie != self._cookie:
            return
        if answer.digest != self._digest or answer.names:
            self._digest = answer.digest
            self._listed(dict(zip(answer.names, answer.incarnations, strict=True)))
        self._silent.discard(answer.replica)
        self._has_any_answer = True
        if not self._silent:
            self._conclude()

    def _ask(self, count: int | None = None) -> None:
        assert self._views.current, "a peer never loses its assignment"
        places = replicas_of(SERVICE_PREFIX + self.key, self._views.current)
        silence = self._context.now - self._asked_at
        if silence >= 2 * self._context.timeout(limits.SEARCH_ROUND):
            places |= spare_replicas_of(SERVICE_PREFIX + self.key, self._views.current)
        # The higher replicas are this zone's, and know only its own subscribers.
        turns = range(self._turn, self._turn + count) if count else ()
        self._silent = {each % limits.DIRECTORY_REPLICAS for each in turns} & {*places} or {*places}
        self._turn += len(turns)
        backed_off = min(self.unanswered_for / 2, limits.SERVICE_REFRESH)
        pause = self._context.timeout(max(limits.SEARCH_ROUND, backed_off))
        self._retry_at = self._context.now + pause
        for replica in sorted(self._silent):
            question = Discover(self.key, replica, self._cookie, self._digest)
            self._forwarder.send_to_point(wire.DISCOVER, places[replica], question)

    def _conclude(self) -> None:
        self.listed_at, self._cookie, self.unanswered_for = self._asked_at, b"", 0

    # --- The subscribers

    def ask_again(self, name: str) -> None:
        """An interest may have waited on its way, so only a timed one tells when it began."""
        self._awaited.setdefault(name, _Wait(self.listed_at))
        self.lost(name)
        self._relay.tell(name, Invite(self.key, max(1, self._context.stamp)))

    def forbid(self, party: Party, interest: int, pattern: str) -> None:
        """It is remembered, so that it can be invited again once the policy allows it."""
        if party.peer in self.forbidden or len(self.forbidden) < 2 * limits.MAX_INSTANCES:
            self.forbidden.setdefault(party.peer, (party, {}))[1][interest] = pattern

    def heard(self, name: str) -> None:
        self._awaited.pop(name, None)
        if guest := self._guests.get(name):
            guest.has_answered = True

    def lost(self, name: str) -> None:
        """It is invited again now and then, without being waited for, until it is unlisted."""
        if guest := self._guests.get(name):
            guest.has_answered, guest.invited_at = False, self._context.now

    def _listed(self, offers: dict[str, int]) -> None:
        now, is_crowded = self._context.now, len(self._guests) > 2 * limits.MAX_INSTANCES
        for name, guest in list(self._guests.items()):
            # It is kept for a while, since only this replica may have missed its offer.
            guest.unlisted_at = inf if name in offers else min(guest.unlisted_at, now)
            if is_crowded and name not in offers:
                self._forget(name)
        for name, offer in offers.items():
            if name not in self._guests or self._guests[name].offer != offer:
                self._guests[name] = _Guest(offer, now)
                self._awaited.setdefault(name, _Wait(self.listed_at))
                self._keepalives.expect(name)
                self._relay.tell(name, Invite(self.key, 0))

    def _forget(self, name: str) -> None:
        del self._guests[name]
        self.forbidden.pop(name, None)
        self._awaited.pop(name, None)

    def tick(self) -> None:
        now = self._context.now
        self.unanswered_for += limits.FEED_TICK if self._cookie else 0
        if self._cookie and now >= self._retry_at:
            self._conclude() if self._has_any_answer else self._ask()
        if self.listed_at <= self.used_at:
            self.refresh()
        for name, wait in list(self._awaited.items()):
            wait.seconds += limits.FEED_TICK
            if wait.seconds >= limits.FEED_DOUBT:
                self._keepalives.watch(name)
            is_gone = self._keepalives.liveness(name) is Liveness.GONE
            if is_gone or wait.seconds >= limits.SUBSCRIBER_LAG:
                del self._awaited[name]
            elif wait.seconds >= wait.repeat_at:
                # One that went to the name's last process, or to its last key, is not sent again.
                wait.repeat_at *= 2
                self._relay.tell(name, Invite(self.key, 0))
        for name, guest in list(self._guests.items()):
            if now - guest.unlisted_at > limits.OFFER_LIFETIME:
                self._forget(name)
            elif not guest.has_answered and now - guest.invited_at >= limits.SUBSCRIBER_LAG:
                guest.invited_at = now
                self._relay.tell(name, Invite(self.key, 0))

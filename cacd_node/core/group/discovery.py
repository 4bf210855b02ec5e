"""Finds the instances of one service, at the coordinator and at the replicas of its name.

Either source is enough. What they say is only a hint, since a session proves who answers and an
instance refuses what it does not offer. So their lists are joined, and none can remove a name.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from math import inf

from cacd_node import limits
from cacd_node.core.context import Alarm, Context
from cacd_node.core.control.membership import Membership
from cacd_node.core.control.views import Views
from cacd_node.core.group.balancer import Listing
from cacd_node.core.group.rosters import Roster, Rosters
from cacd_node.core.route.forwarding import Forwarder
from cacd_node.core.route.replicas import SPARES, replicas_of, spare_replicas_of
from cacd_node.errors import CacdError
from cacd_node.wire import packet as wire
from cacd_node.wire.names import SERVICE_PREFIX
from cacd_node.wire.packet import Discover, Instances

_ASKED_IN_A_REFRESH = 2


class Discovery:
    def __init__(
        self,
        context: Context,
        views: Views,
        forwarder: Forwarder,
        membership: Membership,
        rosters: Rosters,
        service: str,
        on_listed: Callable[[Listing], None],
        on_searched: Callable[[float], None],
    ) -> None:
        """`on_searched` is given the time at which the search began."""
        self.selector = SERVICE_PREFIX + service
        self.cookie = context.rng.randbytes(8)
        self.is_settled = False  # The first answers are in, so keys will not move at once.
        self._context = context
        self._views = views
        self._forwarder = forwarder
        self._membership = membership
        self._rosters = rosters
        self._service = service
        self._on_listed = on_listed
        self._on_searched = on_searched
        self._roster: Roster | None = None
        self._began = -inf
        self._rounds = 0
        self._answered: set[int] = set()  # replicas, in this search
        self._replicas: set[int] = set()
        self._round = Alarm(context, self._round_ended)

    def refresh(self) -> None:
        self._follow_roster()
        self._ask(lambda each: self._context.rng.sample(each, min(len(each), _ASKED_IN_A_REFRESH)))

    def search(self) -> bool:
        """Asks every source, until enough have answered. Returns False if that is under way."""
        if self._round.when < inf:
            return False
        self._began, self._rounds, self._answered = self._context.now, 0, set()
        self._follow_roster()
        self._next_round()
        return True

    def stop(self) -> None:
        self._round.clear()

    def roster_changed(self) -> None:
        if roster := self._roster:
            self.is_settled |= roster.is_live
            entries = roster.entries.values() if roster.is_live else ()
            self._on_listed((it.name, it.zone, 0) for it in entries if it.is_listed and it.online)

    def answered(self, answer: Instances) -> None:
        names, zones = answer.names, answer.zones
        self._answered |= self._replicas & {answer.replica}
        self.is_settled |= self._answered >= self._replicas
        self._on_listed(
            zip(names, (zone or None for zone in zones), answer.incarnations, strict=True)
        )

    def _follow_roster(self) -> None:
        with suppress(CacdError):  # Watchers have taken all the room, and the replicas remain.
            self._roster = self._rosters.follow(self.selector)
        self.roster_changed()

    def _ask(self, pick: Callable[[list[int]], Iterable[int]]) -> None:
        current = self._views.current
        places = replicas_of(self.selector, current) if current else {}
        if current and self._rounds > 2 and self._answered.issubset(SPARES):
            spares = spare_replicas_of(self.selector, current)
            places |= {each: spares[each] for each in sorted(self._answered & {*spares})} or spares
        self._replicas = set(places)
        for replica in pick(list(places)):
            question = Discover(self._service, replica, self.cookie)
            self._forwarder.send_to_point(wire.DISCOVER, places[replica], question)

    def _next_round(self) -> None:
        self._rounds += 1
        is_hopeless = self._rounds > limits.SEARCH_ROUNDS
        least = limits.SERVICE_REFRESH if is_hopeless else limits.SEARCH_ROUND
        self._round.after(self._context.timeout(least))
        self._ask(lambda replicas: [each for each in replicas if each not in self._answered])

    def _round_ended(self) -> None:
        """Replicas that have just moved are empty, and the coordinator misses who is cut off."""
        self.is_settled = True
        has_roster = bool(self._roster and self._roster.is_live)
        has_replicas = bool(self._answered) and self._answered >= self._replicas
        if has_replicas and (has_roster or not self._membership.knows_fleets):
            is_over = True
        elif has_roster:
            is_over = self._rounds > 1
        else:
            is_over = bool(self._answered) and self._rounds >= limits.SEARCH_ROUNDS
        if is_over:
            self._on_searched(self._began)
        else:
            self._next_round()
            self._on_listed(())

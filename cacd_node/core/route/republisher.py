"""Keeps this peer's own record findable while the coordinator, which places records, is away.

It looks itself up at one replica, and at the others if that one is down. If none answers, it
deposits its record at its stand-ins. With zones it does so for the replicas across the overlay
and for those in its own zone separately, since an asker may reach only the one kind.
"""

from collections.abc import Callable, Container, Iterable, Mapping
from itertools import compress

from cacd_node import limits
from cacd_node.core.context import Alarm, Context
from cacd_node.core.control.membership import CONNECTED, Membership
from cacd_node.core.control.views import Locator, Views
from cacd_node.core.route.forwarding import Forwarder
from cacd_node.core.route.replicas import ACROSS, STAND_INS, replicas_of, stand_ins_of
from cacd_node.trust.certificates import unverified
from cacd_node.wire import packet as wire
from cacd_node.wire.documents import Record
from cacd_node.wire.packet import Deposit, Lookup, Reply, Vacancy


class Republisher:
    def __init__(
        self,
        context: Context,
        views: Views,
        forwarder: Forwarder,
        membership: Membership,
        cookie: Callable[[str], bytes],
    ) -> None:
        self.is_coordinator_away = False
        self._context = context
        self._views = views
        self._forwarder = forwarder
        self._membership = membership
        self._cookie = cookie
        self._unasked: set[int] = set()  # replicas, in this check
        self._awaited: set[int] = set()
        self._alive: set[int] = set()  # those that have answered in this check
        self._pause = limits.FIRST_REPLICA_CHECK
        self._step = Alarm(context, self._advance)
        self._next_check = Alarm(context, self._check)
        self._next_check.after(limits.COORDINATOR_SILENCE)
        forwarder.handle(wire.VACANCY, Vacancy, self._invited)

    def coordinator_heard(self) -> None:
        self.is_coordinator_away, self._pause = False, limits.FIRST_REPLICA_CHECK
        self._awaited.clear()
        self._step.clear()
        self._next_check.after(self._membership.pause + limits.COORDINATOR_SILENCE)

    def coordinator_changed(self) -> None:
        if self._membership.state != CONNECTED and not self.is_coordinator_away:
            self.is_coordinator_away = True
            self._next_check.after(self._pause)

    def heard(self, replica: int, *, is_alive: bool) -> None:
        """A replica that denies the name is alive too, and its word is not to be undercut."""
        if is_alive:
            self._alive.add(replica)
        if replica in self._awaited:
            self._awaited.remove(replica)
            if not self._awaited:
                self._advance()

    def _check(self) -> None:
        self.is_coordinator_away, current = True, self._views.current
        if current is None or self._membership.leaving:
            self._next_check.after(limits.COORDINATOR_SILENCE)
            return
        places, own = replicas_of(self._context.name, current), current.own

        def cost(replica: int) -> tuple[bool, bool, bool, int]:
            _, (point, _), zone = places[replica]
            is_here = current.is_in_ring_of(zone) and own.segment.covers(point)
            return not is_here, replica not in self._alive, zone != own.zone, replica

        first = {min(group, key=cost) for group in self._groups(places, range(ACROSS)) if group}
        self._unasked, self._alive = set(places), set()
        self._ask_replicas(places, first)

    def _advance(self) -> None:
        assert self._views.current
        self._awaited.clear()
        self._step.clear()
        name, current = self._context.name, self._views.current
        places = replicas_of(name, current)
        is_lost = [self._alive.isdisjoint(each) for each in self._groups(places, range(ACROSS))]
        if others := self._unasked & self._those(places, range(ACROSS), is_lost):
            self._ask_replicas(places, others)
            return
        if any(is_lost):
            places = stand_ins_of(name, current)
            self._ask(places, self._those(places, STAND_INS, is_lost))
        self._pause = min(2 * self._pause, limits.LONGEST_REPLICA_CHECK)
        self._next_check.after(self._pause)

    def _groups(self, places: Mapping[int, Locator], across: Container[int]) -> list[set[int]]:
        """Those that everybody asks, and those in this zone. They are the same in a lone ring."""
        assert self._views.current
        zone = self._views.current.own.zone
        return [
            {replica for replica in places if replica in across},
            {replica for replica, where in places.items() if where.zone == zone},
        ]

    def _those(
        self, places: Mapping[int, Locator], across: Container[int], chosen: list[bool]
    ) -> set[int]:
        return set().union(*compress(self._groups(places, across), chosen))

    def _ask_replicas(self, places: Mapping[int, Locator], replicas: set[int]) -> None:
        self._awaited = replicas
        self._unasked -= replicas
        self._step.after(self._context.timeout(limits.LOOKUP_STEP_TIMEOUT))
        self._ask(places, replicas)

    def _ask(self, places: Mapping[int, Locator], replicas: Iterable[int]) -> None:
        name = self._context.name
        for replica in sorted(replicas):
            self._context.counters["replica_checks"] += 1
            lookup = Lookup(name, replica, self._cookie(name))
            self._forwarder.send_to_point(wire.LOOKUP, places[replica], lookup)

    def _invited(self, _: Reply, vacancy: Vacancy) -> None:
        """A peer of 0.1.0 sends no vacancy, so it is sent no deposit."""
        name, current = self._context.name, self._views.current
        if not (current and self.is_coordinator_away and vacancy.cookie == self._cookie(name)):
            return
        signed, where = current.assignment.record, stand_ins_of(name, current).get(vacancy.replica)
        if where and unverified(Record, signed).epoch > vacancy.epoch:
            self._context.counters["records_deposited"] += 1
            self._forwarder.send_to_point(wire.DEPOSIT, where, Deposit(signed))

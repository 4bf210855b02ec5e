"""Finds where a name is, and serves the records that this peer was given.

A lookup asks one replica, then the others, then the coordinator, and stops at the first record
that is newer than the one it holds. Silent replicas are asked again while the coordinator is
awaited. A replica may lag behind a join, so its "no such name" counts only if the coordinator
cannot be asked and most replicas agree.

If neither a replica nor the coordinator answers, it asks the name's stand-ins. They have only what
the peer itself has deposited, so their word counts last, and their "no such name" not at all.

With zones, those replicas lie across the overlay. A zone has more of its own members' records, so
that it finds them when it is cut off. A leaf's record names its homes, whose addresses it uses.
"""

from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass
from hashlib import blake2s
from itertools import islice
from math import inf

from cacd_node import limits
from cacd_node.core.absence import Absence
from cacd_node.core.context import Alarm, Context
from cacd_node.core.control.membership import CONNECTED, Membership
from cacd_node.core.control.revocations import RevokedKeys, Tagging
from cacd_node.core.control.views import Locator, Placement, Views
from cacd_node.core.events import NameUnknown, RecordFound
from cacd_node.core.route.deposits import Deposits
from cacd_node.core.route.forwarding import Forwarder
from cacd_node.core.route.replicas import ACROSS, COORDINATOR, replicas_of, stand_ins_of
from cacd_node.core.route.republisher import Republisher
from cacd_node.errors import Cause, Code, ProtocolError
from cacd_node.wire import packet as wire
from cacd_node.wire.control import Find, Found
from cacd_node.wire.documents import Placed, Record
from cacd_node.wire.packet import Answer, Lookup, Packet, Reply


@dataclass(slots=True)
class _Entry:
    signed: bytes
    record: Record
    locator: Locator
    checked_at: float
    is_due: bool = False  # for a check, which the same record passes


class _Query:
    def __init__(self, steps: list[list[int]], alarm: Alarm) -> None:
        self.steps = steps
        self.alarm = alarm
        self.awaited: set[int] = set()
        self.silent: set[int] = set()  # replicas that were asked, and of which nothing was heard
        self.denials: set[int] = set()
        self.is_answered = False  # with a record or a denial, by other than a stand-in
        self.has_asked_stand_ins = False
        self.deadline = -inf  # for the coordinator's answer
        self.leaves: dict[str, None] = {}  # that wait for this home's address


class Directory:
    def __init__(
        self,
        context: Context,
        views: Views,
        forwarder: Forwarder,
        membership: Membership,
        revoked: RevokedKeys,
        linked: Container[str],
    ) -> None:
        self.in_use: Callable[[], Container[str]] = tuple  # whose records must not be forgotten
        self._linked = linked
        self._context = context
        self._views = views
        self._forwarder = forwarder
        self._membership = membership
        self._revoked = revoked
        self._secret = context.rng.randbytes(32)
        self._cache: dict[str, _Entry] = {}
        self._queries: dict[str, _Query] = {}
        self.republisher = own = Republisher(context, views, forwarder, membership, self._cookie)
        self.deposits = Deposits(
            context, views, forwarder, membership, revoked, lambda: own.is_coordinator_away
        )
        forwarder.handle(wire.LOOKUP, Lookup, self._serve)
        forwarder.handle(wire.ANSWER, Answer, self._answered)

    @property
    def cause(self) -> Cause:
        """Why `locate` has no address."""
        if self._views.current is None:
            return Cause(
                Code.NOT_JOINED, f"this peer has not joined yet ({self._membership.state})"
            )
        return Cause(Code.NOT_LOCATED, "the directory has not answered")

    def locate(self, name: str) -> Locator | None:
        """The best address known now. If a better one is needed, a lookup starts."""
        current = self._views.current
        if current is None:
            return None
        if name in current.locators and self._holder(name):
            return current.locators[name]
        entry = self._valid_entry(name)
        holder = self._holder(name)
        if holder and holder.leaf:
            return None
        # A packet finds out by itself whether another ring's layout still holds.
        if entry and (
            entry.locator.layout == current.own.layout
            or not current.is_in_ring_of(entry.locator.zone)
        ):
            return entry.locator
        self.refresh(name)
        # Just after a re-plan the old address still works, so traffic need not wait.
        if entry and entry.locator.layout in self._views.past:
            return entry.locator
        for placement in reversed(self._views.past.values()):
            if name in placement.locators and self._holder(name):
                return placement.locators[name]
        return None

    def homes_of(self, name: str) -> Sequence[str]:
        holder = self._holder(name)
        return holder.homes if holder and holder.leaf and name != self._context.name else ()

    def locate_leaf(self, name: str, home: str) -> Locator | None:
        if name in self._linked and self._views.current:
            return self._views.current.own  # Any address will do for the last hop.
        locator = self.locate(home)
        self._await(name, home)
        return locator

    def refresh_leaf(self, name: str, home: str) -> None:
        self.refresh(home)
        self._await(name, home)

    def _await(self, leaf: str, home: str) -> None:
        if home in self._queries:
            self._queries[home].leaves[leaf] = None

    def codeword(self, name: str) -> str | None:
        current, holder = self._views.current, self._holder(name)
        is_known = holder and (holder.leaf or self.locate(name))
        return current.codeword_of(holder) if current and holder and is_known else None

    def session_key(self, name: str) -> bytes | None:
        """An old record's key is still used while that record is checked again."""
        entry = self._valid_entry(name)
        if entry and self._context.now - entry.checked_at > limits.RECORD_FRESHNESS:
            entry.checked_at, entry.is_due = self._context.now, True
            self.refresh(name)
        holder = self._holder(name)
        return holder.session_key if holder else None

    def disowns(self, name: str, session_key: bytes) -> bool:
        """Whether the key is revoked, or known not to be that name's any more."""
        holder = self._holder(name)
        return holder.session_key != session_key if holder else session_key in self._revoked

    def tagging(self, name: str, session_key: bytes, known: Tagging) -> Tagging:
        """The latest that the coordinator has signed for that key, `known` included."""
        found = [known, self._revoked.retagged.get(session_key, known)]
        if (entry := self._cache.get(name)) and entry.record.session_key == session_key:
            found.append(Tagging(entry.record.epoch, frozenset(entry.record.tags)))
        for placement in filter(None, (self._views.current, *self._views.past.values())):
            if (placed := placement.placed.get(name)) and placed.session_key == session_key:
                found.append(Tagging(placement.assignment.epoch, frozenset(placed.tags)))
        return max(reversed(found), key=lambda each: each.epoch)

    def _holder(self, name: str) -> Placed | None:
        current = self._views.current
        holder = current.placed.get(name) if current else None
        if holder and holder.key not in self._revoked:
            return holder
        if entry := self._valid_entry(name):
            return entry.record
        holder = None
        for placement in self._views.past.values():
            holder = holder or placement.placed.get(name)
        return None if holder is None or holder.key in self._revoked else holder

    def _valid_entry(self, name: str) -> _Entry | None:
        entry = self._cache.get(name)
        return None if entry is None or entry.record.key in self._revoked else entry

    def refresh(self, name: str) -> None:
        current = self._views.current
        if current is None or name in self._queries or len(self._queries) >= limits.MAX_LOOKUPS:
            return
        if name in current.placed and current.placed[name].key not in self._revoked:
            return
        alarm = Alarm(self._context, lambda: self._timed_out(name))
        self._queries[name] = _Query([*self._steps(name, current), [COORDINATOR]], alarm)
        self._context.counters["lookups"] += 1
        self._advance(name)

    def _steps(self, name: str, current: Placement) -> list[list[int]]:
        """First the nearest replica, and one that holds every name if that one does not."""
        places, own = replicas_of(name, current), current.own

        def distance(replica: int) -> tuple[bool, bool, bool]:
            _, (point, _), zone = places[replica]
            is_here = name in current.assignment.serves and own.segment.covers(point)
            return zone != own.zone, not is_here, replica >= ACROSS

        replicas = list(places)
        self._context.rng.shuffle(replicas)
        replicas.sort(key=distance)
        first = dict.fromkeys([replicas[0], *[each for each in replicas if each < ACROSS][:1]])
        return [list(first), [each for each in replicas if each not in first]]

    def coordinator_heard(self) -> None:
        if self._membership.state == CONNECTED:
            self.republisher.coordinator_heard()
            self.deposits.clear()

    def coordinator_answered(self, found: Found) -> None:
        if found.record:
            self._heard(found.name, COORDINATOR, found.record)
        elif found.absent_for is None:
            self._conclude_unknown(NameUnknown(found.name, True))
        else:
            since = self._context.now - found.absent_for * limits.CLOCK_RATE_MARGIN
            absence = Absence(since, found.last_seen, found.stopped, found.session_key)
            self._conclude_unknown(NameUnknown(found.name, True, absence))

    def forget_former_holders(self) -> None:
        """A cached record must not count again once the name's new holder is no neighbour."""
        current = self._views.current
        self.deposits.clear()  # They are older than the assignment, and their owners renew them.
        for name, placed in current.placed.items() if current else ():
            if name in self._cache and self._cache[name].record.key != placed.key:
                del self._cache[name]

    def told(self, name: str, signed: bytes) -> None:
        self._heard(name, -1, signed)

    def bounced(self, lookup: Lookup) -> None:
        if lookup.cookie == self._cookie(lookup.name):
            if lookup.name == self._context.name:
                self.republisher.heard(lookup.replica, is_alive=False)
            self._stop_awaiting(lookup.name, lookup.replica)

    def _serve(self, packet: Packet, lookup: Lookup) -> None:
        if lookup.replica > COORDINATOR:
            self.deposits.serve(packet, lookup)
            return
        placement = self._views.in_layout(packet.layout)
        signed = placement.assignment.serves.get(lookup.name, b"") if placement else b""
        if placement and placement.assignment.zones and not signed:
            # The asker may know of other zones than there are now, and must not take this for a no.
            where = replicas_of(lookup.name, placement).get(lookup.replica)
            if where and where.zone != placement.own.zone:
                self._forwarder.bounce(packet, Code.OLD_ADDRESS)
                return
        self._forwarder.reply(packet.path, wire.ANSWER, Answer(*lookup, signed))

    def _answered(self, _: Reply, answer: Answer) -> None:
        """Anybody may update a record. A former holder of the name must not supply the first."""
        name, replica, cookie, signed = answer
        is_asked, query = cookie == self._cookie(name), self._queries.get(name)
        if is_asked and 0 <= replica < COORDINATOR:
            if name == self._context.name:
                self.republisher.heard(replica, is_alive=True)
            else:
                self._heard(name, replica, signed)
        elif is_asked and replica > COORDINATOR and query and query.has_asked_stand_ins:
            self._heard(name, replica, b"" if query.is_answered else signed)
        elif name in self._cache and signed != self._cache[name].signed:
            self.told(name, signed)

    def _cookie(self, name: str) -> bytes:
        return blake2s(name.encode(), key=self._secret, digest_size=8).digest()

    def _heard(self, name: str, replica: int, signed: bytes) -> None:
        if signed and self._learn(name, signed):
            leaves = self._queries[name].leaves if name in self._queries else ()
            self._end(name)
            self._context.events.extend(map(RecordFound, [name, *leaves]))
            return
        if (query := self._queries.get(name)) and 0 <= replica <= COORDINATOR:
            if signed:
                query.is_answered = True
            elif replica < ACROSS:
                query.is_answered = True
                query.denials.add(replica)
        self._stop_awaiting(name, replica)

    def _learn(self, name: str, signed: bytes) -> bool:
        """Keep a record, and return True, if it is news."""
        known = self._cache.get(name)
        if known and known.signed == signed:
            was_due, known.is_due = known.is_due, False
            return was_due
        record = self._membership.open(Record, signed)
        if record.name != name:
            raise ProtocolError("the record of another name")
        if record.key in self._revoked:
            return False
        if known and record.epoch <= known.record.epoch:
            return False
        self._cache.pop(name, None)
        self._make_room()
        locator = Locator(record.layout, record.segment, record.zone)
        self._cache[name] = _Entry(signed, record, locator, self._context.now)
        self._views.switch_to_layout(record.layout)
        return True

    def _make_room(self) -> None:
        """Records in use stay, or a leaf's and its home's could evict each other for ever."""
        if (excess := len(self._cache) + 1 - limits.RECORD_CACHE) > 0:
            kept = self.in_use()
            for name in list(islice((each for each in self._cache if each not in kept), excess)):
                del self._cache[name]

    def _stop_awaiting(self, name: str, replica: int) -> None:
        query = self._queries.get(name)
        if query is None:
            return
        query.silent.discard(replica)
        if replica in query.awaited:
            query.awaited.remove(replica)
            if not query.awaited:
                self._advance(name)

    def _timed_out(self, name: str) -> None:
        query = self._queries[name]
        if self._context.now < query.deadline:
            # The coordinator may have frozen with the relays, and those are soon routed around.
            self._ask_replicas(name, query.silent)
            if not query.is_answered:
                self._ask_stand_ins(name)
        else:
            self._advance(name)

    def _advance(self, name: str) -> None:
        query = self._queries[name]
        if query.steps == [[COORDINATOR]] and self._membership.send(Find(name=name)):
            self._context.counters["lookups_at_coordinator"] += 1
            query.awaited = set(query.steps.pop())
            query.deadline = self._context.now + limits.FIND_TIMEOUT
            query.alarm.after(limits.LOOKUP_STEP_TIMEOUT)
        elif len(query.steps) > 1:
            query.awaited = set(query.steps.pop(0))
            query.silent |= query.awaited
            self._ask_replicas(name, query.awaited)
        elif not (query.is_answered or query.has_asked_stand_ins):
            query.awaited = self._ask_stand_ins(name)
        elif self._overlay_denies(query):
            self._conclude_unknown(NameUnknown(name))
        else:
            self._end(name)  # Whoever still needs the name asks again, at its own pace.

    def _overlay_denies(self, query: _Query) -> bool:
        could_not_ask = bool(query.steps)
        return could_not_ask and 2 * len(query.denials) > limits.DIRECTORY_REPLICAS

    def _ask_replicas(self, name: str, replicas: set[int]) -> None:
        assert self._views.current
        places = replicas_of(name, self._views.current)
        self._ask(name, {each: where for each, where in places.items() if each in replicas})

    def _ask_stand_ins(self, name: str) -> set[int]:
        assert self._views.current
        query, places = self._queries[name], stand_ins_of(name, self._views.current)
        self._context.counters["lookups_at_stand_ins"] += not query.has_asked_stand_ins
        query.has_asked_stand_ins = True
        self._ask(name, places)
        return set(places)

    def _ask(self, name: str, places: dict[int, Locator]) -> None:
        self._queries[name].alarm.after(self._context.timeout(limits.LOOKUP_STEP_TIMEOUT))
        for replica, locator in places.items():
            lookup = Lookup(name, replica, self._cookie(name))
            self._forwarder.send_to_point(wire.LOOKUP, locator, lookup)

    def _conclude_unknown(self, verdict: NameUnknown) -> None:
        self._end(verdict.name)
        self._cache.pop(verdict.name, None)
        self._context.events.append(verdict)

    def _end(self, name: str) -> None:
        if query := self._queries.pop(name, None):
            query.alarm.clear()

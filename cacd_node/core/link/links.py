"""One connection to each neighbour: dialling, choosing between two, and noticing death.

Either end may dial, so one dialable end is enough. To agree on one connection, the higher name
says Hello first, and the lower answers with a serial number. The highest serial is the link.

A link that falls silent is first only suspect: packets go round it, but its next byte revives it.
"""

from collections.abc import Callable, Collection, Hashable, Mapping
from functools import partial
from math import inf
from typing import NamedTuple

from cacd_node import limits
from cacd_node.core.backoff import Backoff
from cacd_node.core.context import Alarm, Context, log
from cacd_node.core.control.revocations import RevokedKeys
from cacd_node.core.effects import Close, Write
from cacd_node.core.events import LinkLost, LinksChanged
from cacd_node.core.link.connection import Connection
from cacd_node.core.link.health import SlowLinks
from cacd_node.core.link.races import Race, Races, Winner
from cacd_node.errors import ProtocolError
from cacd_node.overlay.topology import HOME, IN_RING
from cacd_node.trust.certificates import holder_of
from cacd_node.wire.control import (
    ON_LINK,
    Heartbeats,
    Hello,
    LinkNews,
    Ping,
    Pong,
    Pulse,
    Refusal,
    Revoke,
)
from cacd_node.wire.model import decode
from cacd_node.wire.names import Address, is_name

_NOT_DIALLED = "not dialled yet"
_SILENT = "it has gone silent"


class Wanted(NamedTuple):
    """A peer to be linked to."""

    key: bytes
    addresses: tuple[Address, ...]  # none: it is left to that peer to dial
    kinds: int
    is_eager: bool = False  # that peer may be unable to dial, so it gets no head start


class _Link:
    """A neighbour, or an unplanned peer: one that is connected although we plan no link to it."""

    def __init__(self, context: Context, on_alarm: Callable[[], None]) -> None:
        self.contact: Wanted | None = None  # None: it is unplanned
        self.race: Race | None = None
        self.dialling: Connection | None = None  # it has won the race, but is not the link yet
        self.address: Address | None = None  # the last at which it answered
        self.error = _NOT_DIALLED
        self.warned_of_version = False
        self.awaits_dial = False  # The other end has a head start, which lag may lengthen once.
        self.backoff = Backoff(context)
        self.alarm = Alarm(context, on_alarm)  # to dial a neighbour, or drop an unplanned peer


class Links:
    def __init__(self, context: Context, key: bytes, revoked: RevokedKeys, races: Races) -> None:
        self._own_key = key
        self.live: dict[str, Connection] = {}  # not suspect
        self.slow = SlowLinks(context, self.send)  # live, but packets go round them if they can
        self.wanted: Mapping[str, Wanted] = {}
        self.attached: set[str] = set()  # peers that have shown a ticket for their links
        self.dialable: bool | None = None  # whether others can dial this peer
        self._linked: dict[str, Connection] = {}
        self._hung_up: dict[str, float] = {}  # when each closed a link that it needs, oldest first
        self._lag = 0.0  # how late our own timers have been lately
        self._loaded_until = -inf
        self._needed: Collection[str] = ()
        self._context = context
        self._revoked = revoked
        self._races = races
        self._links: dict[str, _Link] = {}
        self._connections: dict[int, Connection] = {}
        self._ticker = Alarm(context, self._tick)
        self._next_tick()

    def __len__(self) -> int:
        return len(self._connections) + len(self._races)

    def error(self, name: str) -> str | None:
        """Why the link to a neighbour is down."""
        return None if name in self.live else self._link(name).error

    def address(self, name: str) -> Address | None:
        link = self._link(name)
        return link.address or next(iter(link.contact.addresses if link.contact else ()), None)

    def round_trip(self, name: str) -> float | None:
        return min(self.live[name].round_trips, default=None) if name in self.live else None

    def is_expected(self, name: str) -> bool:
        """Whether that peer is planned as a neighbour, or has shown a ticket."""
        return name in self.wanted or name in self.attached

    def has_hung_up(self, name: str) -> bool:
        """A process that ends closes its connections. One that is frozen or cut off does not."""
        return self._context.now - self._hung_up.get(name, -inf) < limits.HANG_UP_MEMORY

    @property
    def is_whole(self) -> bool:
        return all(name in self.live for name in self._needed)

    def pulse(self) -> Pulse:
        """Leaves come last, since a relay may hold more of them than fit."""
        linked = sorted(self.live, key=self.attached.__contains__)[: limits.MAX_PULSE_NAMES]
        ring = (name for name, contact in self.wanted.items() if contact.kinds & IN_RING)
        times = sorted(filter(None, map(self.round_trip, ring))) or [0]
        return Pulse(linked=linked, round_trip=times[len(times) // 2])

    def features(self, name: str) -> int:
        return self._linked[name].features if name in self._linked else 0

    @property
    def queued_bytes(self) -> int:
        return sum(connection.queue.size for connection in self._linked.values())

    def send(self, name: str, frame: bytes, tail: bytes = b"", flow: Hashable = None) -> bool:
        if connection := self._linked.get(name):
            connection.send(frame, tail, flow)
        return connection is not None

    def carried(self, name: str, size: int) -> None:
        """A packet of a flow has come in."""
        if connection := self._linked.get(name):
            connection.health.load += size

    def drained(self, connection_id: int) -> None:
        if connection := self._connections.get(connection_id):
            connection.queue.drained()

    def plan(self, contacts: Mapping[str, Wanted], needed: Collection[str], spread: float) -> None:
        """Those not `needed` yet belong to a staged plan, and are dialled within `spread`."""
        for name in self.wanted:
            if name not in contacts:
                self._links[name].contact = None
                self._links[name].alarm.after(limits.UNPLANNED_LINK_GRACE)
        self.wanted, self._needed = contacts, needed
        for name, contact in contacts.items():
            link = self._link(name)
            before, link.contact = link.contact, contact
            if name in self._linked and self._linked[name].key != contact.key:
                self._drop(self._linked[name], "its name has passed to another key")
            if contact.kinds == HOME:  # Or each could keep the link for the other's sake.
                self.attached.discard(name)
            if link.address not in contact.addresses:
                link.address = None
            if name in self.live:
                link.alarm.clear()
            elif before is None:
                link.awaits_dial = not self._dials_first(name)
                link.alarm.after(self._first_delay(name, 0 if name in needed else spread))
            elif set(before.addresses) != set(contact.addresses):
                self._stop_dialling(link, "it has a new address")
                link.awaits_dial = False
                link.alarm.after(0)

    def attach(self, name: str, key: bytes) -> None:
        """Keeps the link of a peer whose home this is, for as long as that peer does."""
        if name in self._linked and self._linked[name].key == key:
            if len(self.attached) < limits.MAX_LEAVES or name in self.attached:
                self.attached.add(name)
            else:
                self._refuse(self._linked[name], "it is the home of too many")

    def accepted(self, connection_id: int, certificate: bytes) -> None:
        """TLS has checked that the authority issued `certificate`, but not to whom."""
        name, key = holder_of(certificate)
        if key == self._own_key:  # It has dialled an address that another has on another LAN.
            self._context.effects.append(Close(connection_id, True))
            return
        if not is_name(name) or name == self._context.name:
            raise ProtocolError(f"its certificate names {name}, who is no other peer")
        self.dialable = True
        self.opened(connection_id, name, key)

    def opened(self, connection_id: int, name: str, key: bytes) -> None:
        connection = self._connections.get(connection_id) or self._add(connection_id, name, key)
        if connection.key in self._revoked:
            self._expel(connection)
        elif self._is_one_too_many(connection):
            self._context.counters["refused_connections"] += 1
            self._close(connection, "there are too many connections", drain=False)
        elif not self._leads(name):
            self._say_hello(connection, serial=0)

    def _add(self, connection_id: int, name: str, key: bytes) -> Connection:
        self._connections[connection_id] = Connection(self._context, connection_id, name, key)
        return self._connections[connection_id]

    def enforce_revocations(self) -> None:
        for connection in list(self._connections.values()):
            if connection.key in self._revoked:
                self._expel(connection)
            elif connection.serial:
                self._share_revocations(connection)

    def _share_revocations(self, connection: Connection) -> None:
        news = Revoke(revocations=self._revoked.signed)
        self._context.effects.append(Write(connection.id, news.encode()))

    def _expel(self, connection: Connection) -> None:
        """The revoked peer gets the list, so that it knows why even without the coordinator."""
        self._share_revocations(connection)
        self._drop(connection, "it has been revoked")

    def _is_one_too_many(self, connection: Connection) -> bool:
        names = [each.name for each in self._connections.values()]
        if names.count(connection.name) > limits.MAX_CONNECTIONS_OF_ONE_PEER:
            return True
        most = len(self.wanted) + len(self.attached) + limits.MAX_UNPLANNED_CONNECTIONS
        return connection.name not in self.wanted and len(names) > most

    def heard(self, connection_id: int) -> str | None:
        """Any byte proves life. Returns the neighbour's name, if the connection is its link."""
        connection = self._connections.get(connection_id)
        if connection is None or not connection.serial:
            return None
        connection.silent_ticks = -connection.head_start
        if connection.name not in self.live:
            self._context.counters["false_alarms"] += 1
            log.info("the link to %s is up again", connection.name)
            self._came_up(connection)
        return connection.name

    def received(self, connection_id: int, frame: bytes) -> LinkNews | None:
        """Takes a frame that is no packet. Returns its message, if that is for another part."""
        if connection := self._connections.get(connection_id):
            match decode(ON_LINK, frame):
                case Hello() as hello if not connection.serial:
                    self._greeted(connection, hello)
                case Refusal(reason=reason):
                    how = (
                        "closed by the other side, which says"
                        if connection.serial
                        else "it refuses"
                    )
                    self._close(connection, f"{how}: {reason}")
                case Ping(stamp=stamp):
                    connection.send(Pong(stamp=stamp).encode())
                case Heartbeats(are_rare=are_rare) if connection.serial:
                    connection.head_start = are_rare * limits.RESTING_TICKS
                    connection.silent_ticks = -connection.head_start
                case Pong(stamp=stamp):
                    connection.timed(stamp)
                case news if not isinstance(news, Hello | Heartbeats) and (
                    connection.serial or news.type == "revoke"
                ):
                    return news
                case other:
                    raise ProtocolError(f"a {other.type} out of turn")
        return None

    def incompatible(self, connection_id: int, reason: str) -> None:
        """No redial will mend this, so the error shows whichever end dialled."""
        connection = self._connections.get(connection_id)
        link = self._links.get(connection.name) if connection else None
        if connection and link:
            link.error = reason
            if not link.warned_of_version:
                link.warned_of_version = True
                log.warning("the link to %s cannot come up: %s", connection.name, reason)

    def closed_by_peer(self, connection_id: int, reason: str) -> None:
        connection = self._connections.get(connection_id)
        if connection and self.live.get(name := connection.name) is connection:
            if name in self.wanted or name in self.attached:
                self._hung_up[name] = self._context.now
            if len(self._hung_up) > limits.MAX_LEAVES:
                del self._hung_up[next(iter(self._hung_up))]
        self.closed(connection_id, reason)

    def closed(self, connection_id: int, reason: str) -> None:
        connection = self._connections.pop(connection_id, None)
        link = self._links.get(connection.name) if connection else None
        if connection is None or link is None:
            return
        delay = 0.0
        if self._linked.get(connection.name) is connection:
            del self._linked[connection.name]
            self.attached.discard(connection.name)
            self._went_down(connection.name, reason)
            delay = min(self._first_delay(connection.name, 0), limits.SECOND_DIALLER_DELAY)
        elif link.dialling is connection:
            link.dialling = None
        else:
            return
        self._failed(connection.name, reason, delay)

    def _failed(self, name: str, reason: str, delay: float = 0) -> None:
        link = self._links[name]
        link.error = reason
        if link.contact and name not in self.live:
            link.alarm.after(delay + link.backoff.next_delay())
        elif not link.contact and link.alarm.when == inf:
            link.alarm.after(limits.UNPLANNED_LINK_GRACE)

    def _came_up(self, connection: Connection) -> None:
        self.live[connection.name] = connection
        self._hung_up.pop(connection.name, None)
        link = self._link(connection.name)
        link.awaits_dial = False
        if link.contact:
            link.alarm.clear()
        elif link.alarm.when == inf:
            link.alarm.after(limits.UNPLANNED_LINK_GRACE)
        self._context.events.append(LinksChanged())

    def _went_down(self, name: str, reason: str) -> None:
        if self.live.pop(name, None):
            self.slow.discard(name)
            self._context.events.append(LinkLost())
            if self._links[name].contact:
                self._context.counters["links_lost"] += 1
                log.info("the link to %s is down: %s", name, reason)
            self._context.events.append(LinksChanged())

    def _leads(self, name: str) -> bool:
        return self._context.name < name

    def _dials_first(self, name: str) -> bool:
        is_eager = name in self.wanted and self.wanted[name].is_eager
        return self._leads(name) or self.dialable is False or is_eager

    def _first_delay(self, name: str, spread: float) -> float:
        if self._dials_first(name):
            return self._context.rng.uniform(0, spread)
        return spread + (limits.DIALABLE_DELAY if self.dialable else limits.SECOND_DIALLER_DELAY)

    def _link(self, name: str) -> _Link:
        if name not in self._links:
            self._links[name] = _Link(self._context, lambda: self._dial_or_drop(name))
        return self._links[name]

    def _dial_or_drop(self, name: str) -> None:
        link = self._links[name]
        if link.contact is None and name not in self.attached:
            del self._links[name]
            self.live.pop(name, None)
            self.slow.discard(name)
            if connection := self._linked.pop(name, None):
                self._drop(connection, "it is no neighbour")
            self._stop_dialling(link, "it is no neighbour")
        elif link.awaits_dial and self._context.allowance:
            # On a loaded host a second handshake would only slow the one that is under way.
            link.awaits_dial = False
            link.alarm.after(self._context.allowance)
        elif link.contact and name not in self.live and not (link.race or link.dialling):
            link.awaits_dial = False
            if addresses := sorted(link.contact.addresses, key=lambda each: each != link.address):
                self._context.counters["dials"] += 1
                finished = partial(self._raced, name)
                link.race = self._races.start(name, addresses, limits.CONNECT_TIMEOUT, finished)
            elif link.error == _NOT_DIALLED:
                link.error = "it cannot be dialled, and has not dialled yet"

    def _raced(self, name: str, outcome: Winner | str) -> None:
        link = self._links[name]
        link.race = None
        if isinstance(outcome, str):
            self._failed(name, outcome)
        else:
            link.dialling = self._add(outcome.connection, name, outcome.key)
            link.address = outcome.address
            self.opened(outcome.connection, name, outcome.key)

    def _stop_dialling(self, link: _Link, reason: str) -> None:
        if link.race:
            self._races.cancel(link.race)
            link.race = None
        if link.dialling:
            self._drop(link.dialling, reason)

    def _say_hello(self, connection: Connection, serial: int) -> None:
        hello = Hello(
            incarnation=self._context.incarnation,
            revocations=self._revoked.serial,
            serial=serial,
            features=self._context.features,
        )
        self._context.effects.append(Write(connection.id, hello.encode()))

    def _greeted(self, connection: Connection, hello: Hello) -> None:
        name, existing = connection.name, self._linked.get(connection.name)
        if objection := self._objection(connection, hello):
            self._refuse(connection, objection)
            return
        serial = next(self._context.ids) if self._leads(name) else hello.serial
        if serial <= (
            existing.serial if existing and existing.incarnation == hello.incarnation else 0
        ):
            self._drop(connection, "a newer connection is the link")
            return
        if self._leads(name):
            self._say_hello(connection, serial)
        connection.serial, connection.incarnation = serial, hello.incarnation
        connection.features, connection.silent_ticks = hello.features & self._context.features, 0
        self._linked[name] = connection
        if hello.revocations < self._revoked.serial:
            self._share_revocations(connection)
        self._came_up(connection)
        connection.ping()
        link = self._links[name]
        link.backoff.succeeded()
        if link.dialling is connection:
            link.dialling = None
        if existing:
            self._drop(existing, "a newer connection is the link")
            self.slow.discard(name)
            self._context.events.append(LinkLost())

    def _objection(self, connection: Connection, hello: Hello) -> str | None:
        link, existing = self._links.get(connection.name), self.live.get(connection.name)
        if link and link.contact and link.contact.key != connection.key:
            return f"the name {connection.name} belongs to another key"
        if existing and existing.incarnation != hello.incarnation:
            # If that process is dead, its silence soon frees the link. If not, they never swap.
            return f"another process is already linked as {connection.name}"
        return None

    def _refuse(self, connection: Connection, reason: str) -> None:
        refusal = Refusal(reason=reason, final=False)
        self._context.effects.append(Write(connection.id, refusal.encode()))
        self._close(connection, reason)

    def _drop(self, connection: Connection, reason: str) -> None:
        """A link that closed without a word would pass for the end of this process."""
        self._refuse(connection, reason) if connection.serial else self._close(connection, reason)

    def _close(self, connection: Connection, reason: str, *, drain: bool = True) -> None:
        self._context.effects.append(Close(connection.id, drain))
        self.closed(connection.id, reason)

    def _next_tick(self) -> None:
        self._tick_due = self._context.now + limits.LINK_TICK
        self._ticker.at(self._tick_due)

    def _tick(self) -> None:
        late = min(self._context.now - self._tick_due, limits.LONGEST_LAG)
        self._lag = max(late, self._lag * limits.LAG_DECAY)
        allowance = self._context.allowance = limits.LAG_FACTOR * max(
            0, self._lag - limits.HARMLESS_LAG
        )
        if allowance:
            self._loaded_until = self._context.now + limits.LOADED_FOR
        is_loaded = self._context.now < self._loaded_until
        self._next_tick()
        for connection in list(self._connections.values()):
            connection.silent_ticks += 1
            if not connection.serial:
                if connection.silent_ticks * limits.LINK_TICK > limits.CONNECT_TIMEOUT:
                    self._close(connection, "timed out", drain=False)
            elif connection.silent_ticks >= limits.DEAD_TICKS:
                self._drop(connection, _SILENT)
            else:
                if connection.silent_ticks >= limits.SUSPECT_TICKS + allowance / limits.LINK_TICK:
                    self._suspect(connection.name)
                is_needed = connection.name in self._needed or connection.name in self.attached
                connection.tick(may_rest=is_loaded or not is_needed)
        answering = {name: each for name, each in self.live.items() if each.answers_pings}
        self.slow.tick(answering, allowance, is_loaded=is_loaded)

    def _suspect(self, name: str) -> None:
        if name in self.live:
            self._went_down(name, _SILENT)
            link = self._links[name]
            link.error = _SILENT
            if link.contact:
                link.alarm.after(limits.SUSPECT_REDIAL_DELAY + self._first_delay(name, 0))

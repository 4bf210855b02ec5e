"""The way to one other peer: its address, the session, the window, and the wait for them.

Channels and probes ask `reach` for a session. Without one they do nothing more: the destination
looks the name up, shakes hands, tries again with a back-off, and resumes them when it can.
"""

from collections.abc import Sequence
from functools import partial
from math import inf
from typing import Any, Protocol

from cacd_node import limits
from cacd_node.core.absence import Absence
from cacd_node.core.context import Alarm, Context
from cacd_node.core.control.views import Locator
from cacd_node.core.events import Bounced, NameUnknown, PeerRestarted, RecordFound
from cacd_node.core.route.directory import Directory
from cacd_node.core.route.forwarding import Forwarder, Header
from cacd_node.core.route.outage import Outage
from cacd_node.core.transport.congestion import CongestionWindow
from cacd_node.core.transport.handshakes import Initiation, NoiseSession
from cacd_node.core.transport.round_trips import backed_off
from cacd_node.core.transport.sessions import NoiseSessions
from cacd_node.errors import Cause, Code
from cacd_node.trust.noise import Forgery
from cacd_node.wire import packet as wire
from cacd_node.wire.packet import Handshake, Reply

NO_ANSWER = Cause(Code.NO_ANSWER, "no answer")


class Flow(Protocol):
    """A channel, a probe or a keepalive."""

    @property
    def unsettled(self) -> int:
        """It is zero while it has nothing to send."""

    def resume(self) -> None:
        """Try again now, without waiting for a timeout."""

    def name_unknown(self) -> None:
        """The directory has no such name. `Destination.absence` says if it is a member's."""


class Destination:
    def __init__(
        self,
        context: Context,
        forwarder: Forwarder,
        directory: Directory,
        sessions: NoiseSessions,
        name: str,
    ) -> None:
        self.name = name
        self.flows: dict[Flow, None] = {}
        self.answered_at = -inf
        self.congestion = CongestionWindow(context)
        self.cause: Cause | None = None  # why packets do not get through, if that is known
        self.absence: Absence | None = None
        self.home = ""  # of a leaf: the one that is tried now
        self._context = context
        self._forwarder = forwarder
        self._directory = directory
        self._sessions = sessions
        self._locator: Locator | None = None  # as last used
        self._headers: dict[int, Header] = {}  # by kind, for that locator
        self._next_home_at = -inf
        self._key: bytes | None = None
        self.incarnation: int | None = None  # of the session that was last used
        self._checked_until = -inf  # The directory is not asked for these two before then.
        self._outage: Outage | None = None
        self._ttl: int | None = None  # None: the usual one
        self._initiation: Initiation | None = None
        self._initiated_at = -inf
        self._retry = Alarm(context, self._timed_out)  # set while a flow waits for a session
        self._timeouts = 0
        self._next_refresh, self._refresh_pause = -inf, limits.FIRST_REFRESH

    # --- For the flows

    def reach(self, features: int = 0) -> NoiseSession | None:
        """The session to send on. If there is none, the flows are resumed later."""
        now = self._context.now
        if now >= self._checked_until or self.cause:
            self._checked_until = now + limits.LOCATOR_REUSE
            self._headers.clear()
            locator = self._locate()
            self._key = locator and self._directory.session_key(self.name)
            if locator != self._locator:
                self._locator, self._initiated_at, self._ttl = locator, -inf, None
                self._resume_flows()
        if self._key and (session := self._session(self._key, features, now)):
            if session.incarnation != self.incarnation:
                if self.incarnation is not None:
                    self._context.events.append(PeerRestarted(self.name))
                self.incarnation = session.incarnation
            return session
        self.cause = (self.cause or NO_ANSWER) if self._locator else self._directory.cause
        if self._retry.when == inf:
            first = self._context.timeout(limits.MIN_RETRANSMIT)
            self._retry.after(backed_off(first, self._timeouts))
        return None

    @property
    def is_in_doubt(self) -> bool:
        return bool(self.cause) or self._forwarder.has_lost(self.name)

    @property
    def is_away(self) -> bool:
        return self.absence is not None or self._timeouts > limits.PROBES_BEFORE_DOUBT

    def send(self, session: NoiseSession, kind: int, body: tuple[Any, ...]) -> None:
        header = None if self._outage else self._headers.get(kind)
        if header is None:
            header = self._header(kind)
            if not self._outage:
                self._headers[kind] = header
        self._sessions.send(session, header, body)

    def answered(self) -> None:
        self.answered_at = self._context.now
        self._next_refresh, self._refresh_pause = -inf, limits.FIRST_REFRESH
        self._outage = self.absence = None
        if self._retry.when == inf:
            self.cause = None

    def unanswered(self) -> None:
        """Silence that no bounce explains may mean an old address or an old key."""
        if not (self.cause and self.cause.code in wire.UNREACHABLE):
            self._refresh()
        self._try_next_home()
        self.congestion.start_afresh()

    # --- Leaves

    def _locate(self) -> Locator | None:
        homes = self._directory.homes_of(self.name)
        if self.home not in homes:
            self.home = homes[0] if homes else ""
        for _ in homes:
            if not self._directory.homes_of(self.home):
                break
            # That home is a leaf itself, so one of the two records is old.
            self._directory.refresh_leaf(self.name, self.home)
            self._refresh()
            self.home = _after(self.home, homes)
        if self.home:
            return self._directory.locate_leaf(self.name, self.home)
        return self._directory.locate(self.name)

    def _try_next_home(self) -> None:
        """A window full of bounces moves on by one home, and so does each silence after it."""
        homes, now = self._directory.homes_of(self.name), self._context.now
        if self.home in homes and now >= self._next_home_at:
            self.home = _after(self.home, homes)
            self._next_home_at = now + self._context.timeout(limits.MIN_RETRANSMIT)
            self.review()

    # --- From the directory and the network

    def review(self) -> None:
        """The address or the key may have changed."""
        self._checked_until = -inf
        if self.cause and any(flow.unsettled for flow in self.flows):
            self.reach()

    def handle(self, event: RecordFound | NameUnknown | Bounced) -> None:
        match event:
            case RecordFound():
                self._outage = None
                self.review()
            case NameUnknown(_, is_from_coordinator, absence):
                self._checked_until = -inf
                self.absence = absence if is_from_coordinator else self.absence
                for flow in list(self.flows):
                    flow.name_unknown()
            case Bounced(_, code, about):
                self._bounced(code, about)

    def _bounced(self, code: str, about: bytes) -> None:
        self.cause, is_news = wire.bounce_cause(code), True
        if code in wire.UNREACHABLE:
            self._outage = self._outage or Outage(self._context, self.cause)
            is_news = self._outage.not_reached(self.cause)
            self.cause = self._outage.cause
        if is_news:
            self._refresh()
        if is_news and code == Code.TTL_EXPIRED:
            self._ttl = limits.MAX_TTL  # The same search would end the same way each time.
        if code == Code.OLD_ADDRESS or code in wire.UNREACHABLE:
            self._try_next_home()
        # Anybody can forge this bounce, so the old session stays until there is a new one.
        session = self._sessions.latest(self.name)
        if code == Code.NO_SESSION and session and session.number == about and self._locator:
            self._initiate(session.key)

    def responded(self, response: bytes) -> None:
        if self._initiation:
            try:
                session = self._initiation.finish(response)
            except Forgery:
                self._context.counters["dropped_unauthentic"] += 1
                return
            self._initiation = self._outage = self.absence = None
            if self._sessions.add(session):
                self._resume_flows()

    # --- Handshakes

    def _session(self, key: bytes, features: int, now: float) -> NoiseSession | None:
        session, wear = self._sessions.latest(self.name), inf
        if session and session.key == key:
            wear = session.wear(now)
            if features & ~session.features and now - session.born > limits.FEATURE_FRESHNESS:
                wear = inf  # The peer may have been upgraded since.
        if wear >= 1:
            self._initiate(key)
        return session if wear < limits.REKEY_HARD_LIMIT else None

    def _initiate(self, key: bytes) -> None:
        """A retry repeats the same message, so that a slow response still counts."""
        now, initiation = self._context.now, self._initiation
        if not (initiation and initiation.key == key and now < initiation.expires_at):
            try:
                initiation = self._initiation = self._sessions.initiation(self.name, key)
            except Forgery:  # The peer joined with bytes that are no valid key.
                self._context.counters["dropped_unauthentic"] += 1
                return
            self._initiated_at = -inf
        if now - self._initiated_at >= self._context.timeout(limits.MIN_RETRANSMIT) / 2:
            self._initiated_at = now
            self._forwarder.launch(self._header(wire.INITIATE), initiation.body)

    def _header(self, kind: int) -> Header:
        assert self._locator, "nothing is sent before `reach` has found an address"
        may_search = self._outage is None or self._outage.may_search()
        ttl = self._ttl if may_search else limits.SHORT_TTL
        return self._forwarder.header(kind, self.name, self._locator, ttl)

    # --- Retries

    def _resume_flows(self) -> None:
        """Flows that nothing has held up are left alone, so a change of keys costs no resend."""
        if self.cause:
            self.cause, self._timeouts = None, 0
            self._retry.clear()
            for flow in self.flows:
                self._context.soon(flow.resume)

    def _timed_out(self) -> None:
        self._timeouts += 1
        for flow in list(self.flows):
            flow.resume()
        if self._retry.when == inf:
            self._timeouts = 0
        elif self._timeouts > 1:
            self.unanswered()

    def _refresh(self) -> None:
        if self._context.now >= self._next_refresh:
            self._next_refresh = self._context.now + self._refresh_pause
            self._refresh_pause = min(2 * self._refresh_pause, limits.LONGEST_REFRESH)
            self._directory.refresh(self.name)
            if self.home:
                self._directory.refresh_leaf(self.name, self.home)


def _after(home: str, homes: Sequence[str]) -> str:
    return homes[(homes.index(home) + 1) % len(homes)]


class Destinations(dict[str, Destination]):
    """A destination lasts as long as it has a flow, so the limits on those bound this table."""

    def __init__(
        self, context: Context, forwarder: Forwarder, directory: Directory, sessions: NoiseSessions
    ) -> None:
        self._sessions = sessions
        self._new = partial(Destination, context, forwarder, directory, sessions)
        directory.in_use = lambda: {*self, *(each.home for each in self.values())}
        forwarder.handle(wire.RESPOND, Handshake, self._responded)

    def attach(self, name: str, flow: Flow) -> Destination:
        if name not in self:
            self[name] = self._new(name)
        self[name].flows[flow] = None
        return self[name]

    def detach(self, name: str, flow: Flow) -> None:
        del self[name].flows[flow]
        if not self[name].flows:
            del self[name]

    def handle(self, event: RecordFound | NameUnknown | Bounced) -> None:
        if isinstance(event, RecordFound):
            self._sessions.record_found(event.name)
        elif isinstance(event, NameUnknown):
            self._sessions.name_unknown(event.name)
        if destination := self.get(event.name):
            destination.handle(event)

    def review_all(self) -> None:
        self._sessions.review_all()
        for destination in self.values():
            destination.review()

    def _responded(self, reply: Reply, response: Handshake) -> None:
        if destination := self.get(reply.src):
            destination.responded(response.message)

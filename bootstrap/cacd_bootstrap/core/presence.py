"""Who is online, with which tags and services: the lists that peers watch.

A watcher is sent one page, and the next only once it has asked again. Meanwhile only the names that
have changed are noted, so a slow one costs no more than its list is long.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime
from itertools import islice

from cacd_bootstrap import limits
from cacd_bootstrap.core.admission import Admission
from cacd_bootstrap.core.backlog import Backlog, Worklist
from cacd_bootstrap.core.effects import Outbox
from cacd_bootstrap.core.epochs import Epochs
from cacd_bootstrap.core.membership import Member, Membership
from cacd_node import limits as peer_limits
from cacd_node.errors import ProtocolError
from cacd_node.wire.control import Found, Members, Watch
from cacd_node.wire.framing import pack
from cacd_node.wire.members import Entry


@dataclass(eq=False)
class _Watch:
    connection: int
    number: int
    selector: str
    unsent: dict[str, Entry] = field(default_factory=dict)
    is_asking: bool = True
    is_whole: bool = False


class Presence:
    def __init__(
        self,
        admission: Admission,
        members: Membership,
        epochs: Epochs,
        backlog: Backlog,
        outbox: Outbox,
        now: float,
        wall: datetime,
    ) -> None:
        self.entries: dict[str, Entry] = {}
        self._admission = admission
        self._members = members
        self._epochs = epochs
        self._outbox = outbox
        self.set_clock(now, wall)
        self._started = self.time
        self._stopped: dict[str, tuple[int, float]] = {}  # which incarnation said so, and when
        self._lists: dict[str, dict[str, Entry]] = {}  # by selector
        self._watches: dict[int, dict[int, _Watch]] = {}  # by connection and number
        self._watchers: dict[str, dict[_Watch, None]] = {}  # by selector
        self._due: dict[_Watch, None] = {}
        self._unreviewed = Worklist(backlog, self._review)
        self._unpaged = Worklist(backlog, self._send_page)
        for name in list(admission.bindings):
            self._review(name)

    def set_clock(self, now: float, wall: datetime) -> None:
        self.now, self._offset = now, wall.timestamp() - now

    @property
    def time(self) -> float:
        """Unix time."""
        return self.now + self._offset

    # --- Members

    def review(self, names: Iterable[str]) -> None:
        if len(names := list(names)) > limits.SLICE_WORK:
            self._unreviewed.add(names)
        else:
            for name in names:
                self._review(name)

    def _review(self, name: str) -> int:
        before, entry = self.entries.get(name), self._entry(name)
        if entry == before:
            return 1
        self._publish(name, before, entry)
        return 2

    def found(self, name: str) -> Found:
        """The answer for a name that is not placed."""
        self._unreviewed.flush(name)
        if (entry := self.entries.get(name)) is None:
            return Found(name=name, record=b"")
        # A sender takes this for proof of what has not arrived, so no step of the clock may count.
        stopped, since = self._stopped.get(name, (0, (entry.last_seen or 0) - self._offset))
        absent_for, binding = max(0, self.now - since), self._admission.bindings.get(name)
        return Found(
            name=name,
            record=b"",
            absent_for=absent_for,
            last_seen=entry.last_seen,
            stopped=stopped,
            session_key=binding.session_key if binding else None,
        )

    def _entry(self, name: str) -> Entry | None:
        binding, member = self._admission.bindings.get(name), self._members.get(name)
        if binding is None or binding.key in self._admission.revoked:
            return None
        overlay, before = self._epochs.overlay, self.entries.get(name)
        is_placed = name in overlay.places
        zone = overlay.zone_name(name) if is_placed else binding.last_zone
        was_online = before.online if before else is_placed and binding.last_seen is None
        if member and member.relay:
            member.seen_at = self.time
        if member and is_placed and _is_online(member, was_online=was_online):
            if binding.last_seen is not None:
                self._admission.update(name, last_seen=None)
            self._stopped.pop(name, None)
            return Entry(name, tuple(binding.tags), zone, True, None, member.services)
        if member and member.control and not (before or is_placed or binding.last_seen):
            return None  # A newcomer is first listed when it is online.
        if was_online:
            last_seen = (member and member.seen_at) or self._started
            zone = before.zone if before else zone
            self._admission.update(name, last_seen=last_seen, last_zone=zone)
            if member and member.leaving:
                self._stopped[name] = member.incarnation, self.now
        return Entry(
            name, tuple(binding.tags), zone, False, self._admission.bindings[name].last_seen
        )

    def _publish(self, name: str, before: Entry | None, entry: Entry | None) -> None:
        if entry:
            self.entries[name], latest = entry, entry
        else:
            latest = self.entries.pop(name)
            latest = latest._replace(
                online=False, last_seen=latest.last_seen or self.time, services=()
            )
            self._stopped.pop(name, None)
        selectors = entry.selectors if entry else []
        for selector in dict.fromkeys([*selectors, *(before.selectors if before else ())]):
            listed, news = self._lists.setdefault(selector, {}), latest
            if selector in selectors:
                listed[name] = latest
            else:
                del listed[name]
                news = latest._replace(is_listed=False)
            if not listed:
                del self._lists[selector]
            for watch in self._watchers.get(selector, ()):
                watch.unsent[name] = news
                self._due[watch] = None

    # --- Watchers

    def watch(self, connection: int, request: Watch) -> None:
        watches = self._watches.setdefault(connection, {})
        if (watch := watches.get(request.number)) is None:
            if len(watches) >= peer_limits.MAX_ROSTERS:
                raise ProtocolError(f"it watches more than {peer_limits.MAX_ROSTERS} lists")
            listed = dict(self._lists.get(request.selector, {}))
            watch = _Watch(connection, request.number, request.selector, listed)
            watches[request.number] = watch
            self._watchers.setdefault(request.selector, {})[watch] = None
        watch.is_asking, self._due[watch] = True, None

    def unwatch(self, connection: int, number: int) -> None:
        if watch := self._watches.get(connection, {}).pop(number, None):
            watch.is_asking = False
            del self._watchers[watch.selector][watch]
            if not self._watchers[watch.selector]:
                del self._watchers[watch.selector]

    def sweep(self) -> None:
        if not self._unreviewed:
            self.review(self._members.absent)

    def disconnected(self, connection: int) -> None:
        for number in list(self._watches.get(connection, ())):
            self.unwatch(connection, number)
        self._watches.pop(connection, None)

    def send_pages(self) -> None:
        due, self._due = self._due, {}
        self._unpaged.add(due)

    def _send_page(self, watch: _Watch) -> int:
        if not (watch.is_asking and (watch.unsent or not watch.is_whole)):
            return 1
        names = list(islice(watch.unsent, peer_limits.MEMBERS_PER_PAGE))
        page = list(map(watch.unsent.pop, names))
        watch.is_asking, watch.is_whole = False, watch.is_whole or not watch.unsent
        message = Members(
            number=watch.number, entries=pack(page), is_whole=watch.is_whole, time=self.time
        )
        self._outbox.send(watch.connection, message)
        return 2 + len(page) // 16


def _is_online(member: Member, *, was_online: bool) -> bool:
    """Nobody is said to have gone for a connection that is only being made again."""
    if member.leaving:
        return False
    is_awaited = was_online and member.absent_sweeps + member.spared_sweeps <= limits.OFFLINE_SWEEPS
    return bool(member.control or member.relay or is_awaited)

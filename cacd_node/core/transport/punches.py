"""A direct link between two peers behind NAT, by TCP simultaneous open.

The lower name times the route through the overlay, tells the other to dial, and dials half a round
trip later. Each NAT then takes the other's SYN for the answer to its own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from cacd_node import limits
from cacd_node.core.context import Alarm, Context
from cacd_node.core.control.views import Views
from cacd_node.core.effects import PunchRole
from cacd_node.core.link.links import Links
from cacd_node.core.link.races import Race, Races, Winner
from cacd_node.core.transport.destination import Destination, Destinations
from cacd_node.core.transport.sessions import NoiseSessions, Origin
from cacd_node.wire import packet as wire
from cacd_node.wire.packet import Punch


@dataclass(slots=True, eq=False)
class _Attempt:
    """A flow of its destination, for as long as the link is wanted and down."""

    alarm: Alarm
    resume: Callable[[], None]
    tries: int = 0
    is_agreed: bool = False  # from the answer until the dial has ended
    unsettled: int = 1

    def name_unknown(self) -> None:
        """The next assignment has no such neighbour."""


class Punches:
    def __init__(
        self,
        context: Context,
        views: Views,
        links: Links,
        races: Races,
        sessions: NoiseSessions,
        destinations: Destinations,
    ) -> None:
        self._context = context
        self._views = views
        self._links = links
        self._races = races
        self._sessions = sessions
        self._destinations = destinations
        self._attempts: dict[str, tuple[_Attempt, Destination]] = {}
        self._dials: dict[str, Race] = {}
        sessions.handle(wire.PUNCH, Punch, self._asked)
        sessions.handle(wire.AGREE, Punch, self._agreed)

    def review(self) -> None:
        contacts = self._views.current.contacts if self._views.current else {}
        missing = [
            name
            for name, contact in contacts.items()
            if contact.punch and self._context.name < name and name not in self._links.live
        ]
        for name in [name for name in self._attempts if name not in missing]:
            attempt, _ = self._attempts.pop(name)
            attempt.alarm.clear()
            self._destinations.detach(name, attempt)
        for name in missing:
            if name not in self._attempts:
                step = partial(self._step, name)
                attempt = _Attempt(Alarm(self._context, step), resume=lambda: None)
                self._attempts[name] = attempt, self._destinations.attach(name, attempt)
                attempt.alarm.after(0)

    def _step(self, name: str) -> None:
        attempt, destination = self._attempts[name]
        if attempt.is_agreed:
            self._dial(name, "client")
            return
        attempt.alarm.after(self._context.timeout(limits.PROBE_INTERVAL))
        if session := destination.reach():
            destination.send(session, wire.PUNCH, Punch(self._context.stamp, dial=False))

    def _asked(self, origin: Origin, punch: Punch) -> None:
        contact = self._views.contacts().get(origin.src)
        if contact and contact.punch and punch.dial:
            self._dial(origin.src, "server")
        elif contact and contact.punch:
            self._sessions.reply(origin, wire.AGREE, punch)

    def _agreed(self, origin: Origin, punch: Punch) -> None:
        if origin.src in self._attempts:
            attempt, destination = self._attempts[origin.src]
            if not attempt.is_agreed and (session := destination.reach()):
                attempt.is_agreed = True
                destination.send(session, wire.PUNCH, punch._replace(dial=True))
                wait = min(self._context.age_of(punch.stamp) / 2, limits.TRIAL_TIMEOUT)
                attempt.alarm.after(wait)

    def _dial(self, name: str, role: PunchRole) -> None:
        if earlier := self._dials.pop(name, None):
            self._races.cancel(earlier)
        if contact := self._views.contacts().get(name):
            self._context.counters["punches"] += 1
            finished = partial(self._dialled, name)
            race = self._races.start(name, [contact.address], limits.TRIAL_TIMEOUT, finished, role)
            self._dials[name] = race

    def _dialled(self, name: str, outcome: Winner | str) -> None:
        del self._dials[name]
        if isinstance(outcome, Winner):
            self._links.opened(outcome.connection, name, outcome.key)
        if name in self._attempts:
            attempt, _ = self._attempts[name]
            attempt.tries, attempt.is_agreed = attempt.tries + 1, False
            is_last = attempt.tries % limits.PUNCH_TRIES == 0
            attempt.alarm.after(limits.PUNCH_PAUSE if is_last else limits.SECOND_DIALLER_DELAY)

"""Finds out whether neighbours can dial this peer, and tries their addresses when they ask."""

from functools import partial

from cacd_node import limits
from cacd_node.core.context import Alarm, Context, log
from cacd_node.core.control.views import Views
from cacd_node.core.effects import Close
from cacd_node.core.link.links import Links
from cacd_node.core.link.races import Races, Winner
from cacd_node.wire.control import DialBack, DialledBack
from cacd_node.wire.documents import Contact


class Reachability:
    """A neighbour is tried only at its signed addresses, and only once at a time.

    This is for a flat overlay. Where there may be zones, the coordinator finds out for itself.
    """

    def __init__(self, context: Context, views: Views, links: Links, races: Races) -> None:
        self._context = context
        self._views = views
        self._links = links
        self._races = races
        self._trying: set[str] = set()
        self._asked: str | None = None
        self._warning = ""
        self._alarm = Alarm(context, self._ask)
        self._alarm.after(limits.DIAL_BACK_FIRST)

    @property
    def warning(self) -> str | None:
        return self._warning if self._links.dialable is False and self._is_flat else None

    @property
    def _is_flat(self) -> bool:
        return not (self._views.current and self._views.current.assignment.zones)

    # --- For this peer

    def _ask(self) -> None:
        if self._links.dialable:
            return
        linked = [name for name in self._views.contacts() if name in self._links.live]
        answered = self._links.dialable is not None
        self._alarm.after(limits.DIAL_BACK_INTERVAL if answered else limits.DIAL_BACK_FIRST)
        if linked and self._is_flat:
            if self._asked not in linked:
                self._asked = self._context.rng.choice(linked)
            self._links.send(self._asked or "", DialBack().encode())

    def answered(self, neighbour: str, answer: DialledBack) -> None:
        if neighbour != self._asked or self._links.dialable:
            return
        is_news = self._links.dialable is None
        self._asked, self._links.dialable = None, answer.trouble is None
        self._warning = (
            f"this peer cannot be dialled ({neighbour} tried {answer.trouble}), so it has no link "
            "to others like it; give --advertise an address that its neighbours can reach"
        )
        if is_news and self.warning:
            log.warning("%s", self.warning)

    # --- For a neighbour

    def asked(self, neighbour: str) -> None:
        contact = self._views.contacts().get(neighbour)
        if contact and neighbour not in self._trying:
            self._trying.add(neighbour)
            tried = partial(self._tried, contact)
            self._races.start(neighbour, contact.addresses, limits.DIAL_BACK_TIMEOUT, tried)

    def _tried(self, contact: Contact, outcome: Winner | str) -> None:
        self._trying.remove(contact.name)
        if isinstance(outcome, str):
            trouble = f"{contact.address}: {outcome}" if len(contact.addresses) == 1 else outcome
        else:
            trouble = None
            self._context.effects.append(Close(outcome.connection, True))
        self._links.send(contact.name, DialledBack(trouble=trouble).encode())

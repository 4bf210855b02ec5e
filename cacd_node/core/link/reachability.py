"""Finds out whether neighbours can dial this peer, and tries their addresses when they ask."""

from cacd_node import limits
from cacd_node.core.context import Alarm, Context, log
from cacd_node.core.control.views import Views
from cacd_node.core.effects import Close, Dial
from cacd_node.core.link.links import Links
from cacd_node.trust.certificates import holder_of
from cacd_node.wire.control import DialBack, DialledBack
from cacd_node.wire.documents import Contact


class Reachability:
    """A neighbour is tried only at its signed address, and only once at a time."""

    def __init__(self, context: Context, views: Views, links: Links) -> None:
        self._context = context
        self._views = views
        self._links = links
        self._trials: dict[int, Contact] = {}  # by connection
        self._asked: str | None = None
        self._warning = ""
        self._alarm = Alarm(context, self._ask)
        self._alarm.after(limits.DIAL_BACK_FIRST)

    @property
    def warning(self) -> str | None:
        return self._warning if self._links.dialable is False else None

    # --- For this peer

    def _ask(self) -> None:
        if self._links.dialable:
            return
        linked = [name for name in self._views.contacts() if name in self._links.live]
        answered = self._links.dialable is not None
        self._alarm.after(limits.DIAL_BACK_INTERVAL if answered else limits.DIAL_BACK_FIRST)
        if linked:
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
        if contact and all(each.name != neighbour for each in self._trials.values()):
            number = next(self._context.ids)
            self._trials[number] = contact
            self._context.effects.append(Dial(number, contact.address, False))
            timeout = Alarm(self._context, lambda: self.closed(number, "timed out"))
            timeout.after(limits.DIAL_BACK_TIMEOUT)

    def owns(self, connection: int) -> bool:
        return connection in self._trials

    def connected(self, connection: int, certificate: bytes) -> None:
        found = holder_of(certificate).name
        is_expected = found == self._trials[connection].name
        self.closed(connection, None if is_expected else f"{found} answers")

    def closed(self, connection: int, error: str | None) -> None:
        if contact := self._trials.pop(connection, None):
            self._context.effects.append(Close(connection, True))
            answer = DialledBack(trouble=error and f"{contact.address}: {error}")
            self._links.send(contact.name, answer.encode())

"""The links of a leaf to its homes, and of a site to its relays: both ends of them.

The first homes are dialled for ever. While they are down, spares stand in, with no word from the
coordinator. A relay has none of these links in its assignment; it is shown a ticket instead.
"""

from math import inf

from cacd_node import limits
from cacd_node.core.context import Alarm, Context
from cacd_node.core.control.membership import Membership
from cacd_node.core.control.views import Views
from cacd_node.core.events import LinksChanged
from cacd_node.core.link.links import Links, Wanted
from cacd_node.overlay.backbone import homes_in_use
from cacd_node.overlay.topology import HOME
from cacd_node.wire.control import Ticket
from cacd_node.wire.documents import Record
from cacd_node.wire.model import addresses_of


class Homes:
    def __init__(
        self, context: Context, views: Views, links: Links, membership: Membership
    ) -> None:
        self.wanted: dict[str, Wanted] = {}
        self._context = context
        self._views = views
        self._links = links
        self._membership = membership
        self._shown: dict[str, object] = {}  # the connections that have had the ticket
        self._dead_end = ""
        self._spares_at = inf
        self._alarm = Alarm(context, lambda: context.events.append(LinksChanged()))

    @property
    def first(self) -> str | None:
        """The home to which a leaf hands its packets."""
        dead_end, slow = self._dead_end, self._links.slow
        return min(self._shown, key=lambda name: (name == dead_end, name in slow), default=None)

    def found_no_route(self, name: str) -> None:
        """That home may have lost its own links, and another may not have."""
        if name in self._shown:
            self._dead_end = name

    def review(self) -> bool:
        """Returns whether `wanted` has changed."""
        current, live = self._views.current, self._links.live
        homes = current.assignment.zones.homes if current and current.assignment.zones else []
        if current is None or not (homes or self.wanted):
            return False
        enough = homes_in_use(is_leaf=current.is_leaf)
        up = [home.name for home in homes if home.name in live][:enough]
        if len(up) == min(enough, len(homes)):
            self._spares_at = inf
        elif self._spares_at == inf:
            self._spares_at = self._context.now + limits.SPARE_HOME_DELAY
            self._alarm.at(self._spares_at)
        before, self.wanted = self.wanted, {}
        for rank, home in enumerate(homes):
            if rank < enough or home.name in up or self._context.now >= self._spares_at:
                self.wanted[home.name] = Wanted(home.key, addresses_of(home.candidates), HOME, True)
        for name in up:
            if self._shown.get(name) is not live[name]:
                self._links.send(name, Ticket(record=current.assignment.record).encode())
        self._shown = {name: live[name] for name in up}
        return self.wanted != before

    def ticket_shown(self, neighbour: str, signed: bytes) -> None:
        record = self._membership.open(Record, signed)
        if record.name == neighbour and self._context.name in record.homes:
            self._links.attach(neighbour, record.key)

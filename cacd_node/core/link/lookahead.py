"""Neighbours tell each other the segments of their own neighbours, which greedy routing looks at.

So a change makes the coordinator write to the peers beside it, not to all within two hops. The
coordinator signs each list, or a member could draw traffic to itself with a false one.
"""

from cacd_node.core.control.membership import Membership
from cacd_node.core.control.views import Views
from cacd_node.core.link.links import Links
from cacd_node.errors import ProtocolError
from cacd_node.overlay.ring import Segment
from cacd_node.wire.control import Neighbours
from cacd_node.wire.documents import Neighbourhood
from cacd_node.wire.features import Feature


class Lookahead:
    def __init__(self, views: Views, links: Links, membership: Membership) -> None:
        self._views = views
        self._live = links.live
        self._membership = membership

    def review(self) -> None:
        """Call this when the assignment or the links have changed."""
        current = self._views.current
        # Without one of our own, the assignment has the neighbours' too, and those are later.
        if not (current and (signed := current.assignment.neighbourhood)):
            return
        for name in current.router.view.neighbours:
            if link := self._live.get(name):
                if link.features & Feature.SCALE and link.neighbourhood_told != signed:
                    link.neighbourhood_told = signed
                    link.send(Neighbours(neighbourhood=signed).encode())
                if beyond := link.beyond.get(current.own.layout):
                    current.look_beyond(name, beyond)

    def told(self, neighbour: str, signed: bytes) -> None:
        """It may come before our own assignment does, so it is kept with the link."""
        told = self._membership.open(Neighbourhood, signed)
        if told.name != neighbour:
            raise ProtocolError("the neighbourhood of another peer")
        if link := self._live.get(neighbour):
            link.beyond = {told.layout: tuple(map(Segment._make, told.segments))}
            self._views.switch_to_layout(told.layout)
            self.review()

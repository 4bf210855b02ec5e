"""The one router. A live peer calls `Router.next_hop`; a model calls it hop after hop."""

from collections.abc import Callable, Container, Mapping, Sequence
from functools import lru_cache
from random import Random
from typing import Literal

from cacd_node import limits
from cacd_node.overlay import greedy, paper
from cacd_node.overlay.greedy import Compass
from cacd_node.overlay.paper import Walk
from cacd_node.overlay.ring import Segment
from cacd_node.overlay.topology import Topology, View

Routing = Literal["greedy", "paper", "forward", "backward"]


class Router:
    """Chooses one peer's next hops, from the packet's header and that peer's view alone."""

    def __init__(
        self, view: View, rng: Random, compass: Callable[[Segment], Compass] = Compass
    ) -> None:
        self.view = view
        self._rng = rng
        self._compass = compass
        # A ranking does not depend on which links are up, so it lasts as long as the view.
        self._rankings: dict[Segment, list[str]] = {}

    def next_hop(
        self,
        routing: Routing,
        dst: str,
        target: Segment,
        path: Sequence[str],
        walk: Walk | None,
        live: Container[str],
    ) -> tuple[str | None, Walk | None]:
        """The neighbour to hand the packet to (None: no route), and the header's new walk."""
        if routing != "greedy":
            return paper.next_hop(routing, self.view, target, walk, live, self._rng)
        if dst in self.view.neighbours and dst in live:
            return dst, None
        return greedy.next_hop(self.view.name, self._ranking(target), live, path), None

    def _ranking(self, target: Segment) -> list[str]:
        ranking = self._rankings.get(target)
        if ranking is None:
            if len(self._rankings) == limits.ROUTE_CACHE:
                del self._rankings[next(iter(self._rankings))]
            ranking = self._rankings[target] = self._compass(target).rank(self.view)
        return ranking


def ttl_between(source: Segment, target: Segment) -> int:
    bound = min(source.codeword.width, target.codeword.width)
    return min(limits.MAX_TTL, max(limits.MIN_TTL, limits.TTL_FACTOR * bound))


class Model:
    """A whole overlay's routers. Routes to one destination share work, so ask for them together."""

    def __init__(
        self,
        topology: Topology,
        routing: Routing = "greedy",
        *,
        live: Mapping[str, Container[str]] | None = None,
        rng: Random | None = None,
    ) -> None:
        self._topology = topology
        self._routing: Routing = routing
        self._live = topology.adjacent if live is None else live
        self._rng = rng or Random(0)
        self._compass = lru_cache(1)(Compass)
        self._routers: dict[str, Router] = {}
        self._routers_dst: str | None = None

    def route(self, src: str, dst: str, ttl: int = limits.MAX_TTL) -> list[str] | None:
        """The peers from `src` to `dst`, both included, or None if the packet is lost."""
        if dst != self._routers_dst:
            self._routers, self._routers_dst = {}, dst  # keeps memory linear in the peers
        target = self._topology.layout.segments[dst]
        path: list[str] = []
        here, walk = src, None
        while here != dst:
            hop, walk = self._router(here).next_hop(
                self._routing, dst, target, path, walk, self._live[here]
            )
            if hop is None or len(path) == ttl:
                return None
            path.append(here)
            here = hop
        return [*path, dst]

    def _router(self, name: str) -> Router:
        if name not in self._routers:
            self._routers[name] = Router(self._topology.view(name), self._rng, self._compass)
        return self._routers[name]

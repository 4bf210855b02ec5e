"""The one router. A live peer calls `Router.next_hop`; a model calls it hop after hop."""

from collections.abc import Container, Mapping, Sequence
from functools import cached_property, lru_cache
from itertools import islice
from random import Random
from typing import Literal

from cacd_node import limits
from cacd_node.overlay import greedy, paper
from cacd_node.overlay.greedy import Compass
from cacd_node.overlay.paper import Walk
from cacd_node.overlay.ring import BITS, Segment
from cacd_node.overlay.topology import Topology, View

Routing = Literal["greedy", "paper", "forward", "backward"]

_MODEL_ROUTERS = 4096  # kept at once, so that a large model's memory levels off


class Router:
    """Chooses one peer's next hops, from the packet's header and that peer's view alone."""

    def __init__(self, view: View, rng: Random) -> None:
        self.view = view
        self.detours = 0  # hops chosen because the first choice was down or visited
        self._rng = rng
        # A ranking does not depend on which links are up, so it lasts as long as the view.
        # Only its head is worked out, until a detour needs the rest.
        self._rankings: dict[Segment, list[str]] = {}

    @cached_property
    def _compass(self) -> Compass:
        return Compass(self.view)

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
            hop, walk = paper.next_hop(routing, self.view, target, walk, live, self._rng)
            self.detours += walk is None
            return hop, walk
        if dst in self.view.neighbours and dst in live:
            return dst, None
        ranking = self._rankings.get(target)
        if ranking is None:
            if len(self._rankings) == limits.ROUTE_CACHE:
                del self._rankings[next(iter(self._rankings))]
            ranking = self._rankings[target] = list(islice(self._compass.rank(target), 1))
        if ranking and ranking[0] in live and ranking[0] not in path:
            return ranking[0], None
        self.detours += 1
        if len(ranking) < len(self.view.neighbours):
            ranking[:] = self._compass.rank(target)
        return greedy.next_hop(self.view.name, ranking, live, path), None


def ttl_between(source: Segment, target: Segment) -> int:
    shorter_codeword = BITS + 2 - max(source.length, target.length).bit_length()  # in bits
    return min(limits.MAX_TTL, max(limits.MIN_TTL, limits.TTL_FACTOR * shorter_codeword))


class Model:
    """A whole overlay's routers."""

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
        shared = rng or Random(0)
        self._router = lru_cache(_MODEL_ROUTERS)(lambda name: Router(topology.view(name), shared))

    def route(self, src: str, dst: str, ttl: int = limits.MAX_TTL) -> list[str] | None:
        """The peers from `src` to `dst`, both included, or None if the packet is lost."""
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

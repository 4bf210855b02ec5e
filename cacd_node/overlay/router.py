"""The one router. A live peer calls `Router.next_hop`; a model calls it hop after hop."""

from collections.abc import Container, Mapping, Sequence
from functools import cached_property, lru_cache
from itertools import islice
from random import Random
from typing import Literal, NamedTuple
from zlib import crc32

from cacd_node import limits
from cacd_node.overlay import greedy, paper
from cacd_node.overlay.greedy import Compass
from cacd_node.overlay.paper import Walk
from cacd_node.overlay.ring import BITS, Segment
from cacd_node.overlay.topology import Border, Graph, View

Routing = Literal["greedy", "paper", "forward", "backward"]

_MODEL_ROUTERS = 4096  # kept at once, so that a large model's memory levels off


class Transit(NamedTuple):
    """The header's state for a packet that began outside its destination's ring."""

    zone: int  # the destination's
    leg: int = 0  # where in its path the search for its present goal began
    given_up: int = 0  # a bit for each border of this zone that it no longer makes for
    detoured: int = 0  # 1 once it has left its first choice of zones, which it may do only once
    avoiding: int = 0  # 1 once it has gone round a slow link, and 2 once that has led nowhere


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

    def forget_rankings(self) -> None:
        """The view has changed."""
        self._rankings.clear()
        vars(self).pop("_compass", None)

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
        if dst in live and (dst in self.view.neighbours or self.view.exits):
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

    def towards_zone(
        self, dst: str, transit: Transit, path: Sequence[str], live: Container[str]
    ) -> tuple[str | None, Transit]:
        """The next hop of a packet for another zone, and the header's new state."""
        exits, (zone, leg, given_up, detoured, _) = self.view.exits, transit
        assert exits, "a lone ring has no other zone"
        if hop := dst if dst in live else self._link_into(zone, live):
            return hop, Transit(zone, len(path) + 1, 0, detoured)
        # All packets of one source take the same way, and the sources spread over the borders.
        turn = crc32((path[0] if path else self.view.name).encode())
        choices = exits.routes.get(zone, ())
        if detoured and choices:
            choices = list(dict.fromkeys([zone if zone in choices else choices[0], choices[0]]))
        first_bit, last = 1, sum(len(exits.borders.get(each, ())) for each in choices)
        for rank, next_zone in enumerate(choices):
            if hop := self._link_into(next_zone, live):
                detoured |= rank > 0 and not exits.is_site
                return hop, Transit(zone, len(path) + 1, 0, detoured)
            borders = exits.borders.get(next_zone, ())
            for index in self._in_order(borders, turn, live):
                border, bit = borders[index], first_bit << index
                if given_up & bit:
                    continue
                if self._is_worth_trying(border, live, is_last=given_up.bit_count() == last - 1):
                    name, segment, _ = border
                    if hop := self.next_hop("greedy", name, segment, path[leg:], None, live)[0]:
                        return hop, Transit(zone, leg, given_up, detoured)
                self.detours += 1
                leg, given_up = len(path), given_up | bit
            first_bit <<= len(borders)
        return None, transit

    def _link_into(self, zone: int, live: Container[str]) -> str | None:
        relays = self.view.exits.across.get(zone, ()) if self.view.exits else ()
        return next((name for name in relays if name in live), None)

    def _in_order(self, borders: Sequence[Border], turn: int, live: Container[str]) -> list[int]:
        """This peer rules itself out first. Then comes a border next door, and spares last."""

        def rank(index: int) -> tuple[bool, bool, bool, int]:
            name, _, is_spare = borders[index]
            return name != self.view.name, is_spare, name not in live, (index + turn) % len(borders)

        return sorted(range(len(borders)), key=rank)

    def _is_worth_trying(self, border: Border, live: Container[str], *, is_last: bool) -> bool:
        """Another border is quicker than a search for one whose neighbour has lost it."""
        is_lost = border.name in self.view.neighbours and border.name not in live
        return border.name != self.view.name and (is_last or not is_lost)


def ttl_between(source: Segment, target: Segment) -> int:
    shorter_codeword = BITS + 2 - max(source.length, target.length).bit_length()  # in bits
    return min(limits.MAX_TTL, max(limits.MIN_TTL, limits.TTL_FACTOR * shorter_codeword))


class Model:
    """A whole overlay's routers."""

    def __init__(
        self,
        topology: Graph,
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
        for relay in self._topology.leaves.get(dst, [dst]):
            if path := self._route_by(relay, src, dst, ttl):
                return path
        return None

    def _route_by(self, relay: str, src: str, dst: str, ttl: int) -> list[str] | None:
        """A leaf has the address of a home."""
        topology = self._topology
        target, transit = topology.segment_of(relay), Transit(topology.zone_of(relay))
        path: list[str] = []
        here, walk = src, None
        while here != dst:
            live = self._live[here]
            if here in topology.leaves:
                hop = next((each for each in (dst, *topology.leaves[here]) if each in live), None)
                transit = transit._replace(leg=1)
            elif here == relay:
                hop = dst if dst in live else None
            elif topology.zone_of(here) != transit.zone:
                hop, transit = self._router(here).towards_zone(dst, transit, path, live)
            else:
                hop, walk = self._router(here).next_hop(
                    self._routing, dst, target, path[transit.leg :], walk, live
                )
            if hop is None or len(path) == ttl:
                return None
            path.append(here)
            here = hop
        return [*path, dst]

"""The links that a layout implies, and the part of them that one peer sees."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from cacd_node.overlay.layout import Layout
from cacd_node.overlay.ring import Segment

# Why two peers are linked, seen from one of them. A link can have several kinds.
RING_LINK, LEFT, RIGHT, BACKWARD, DIRECT, BRIDGE, HOME = 1, 2, 4, 8, 16, 32, 64
IN_RING = RING_LINK | LEFT | RIGHT | BACKWARD
_KIND_NAMES = {
    RING_LINK: "ring",
    LEFT: "left",
    RIGHT: "right",
    BACKWARD: "backward",
    DIRECT: "direct",
    BRIDGE: "bridge",
    HOME: "home",
}

Pair = tuple[str, str]


def kind_names(kinds: int) -> list[str]:
    return [name for kind, name in _KIND_NAMES.items() if kinds & kind]


def ordered(a: str, b: str) -> Pair:
    return (a, b) if a < b else (b, a)


class Neighbour(NamedTuple):
    name: str
    segment: Segment
    beyond: tuple[Segment, ...]  # the segments of its own neighbours


class Border(NamedTuple):
    """A member of this zone that holds a link to another."""

    name: str
    segment: Segment
    is_spare: bool  # its link comes up only when others have failed


class Exits(NamedTuple):
    """The ways out of a zone. Each mapping is by the number of another zone."""

    zone: int
    is_site: bool
    routes: Mapping[int, Sequence[int]]  # the zones to go to next, best first
    borders: Mapping[int, Sequence[Border]]
    across: Mapping[int, Sequence[str]]  # the relays there that this peer may be linked to


class View(NamedTuple):
    """All that a peer knows when it forwards a packet."""

    name: str
    segment: Segment
    neighbours: dict[str, Neighbour]  # in its own ring
    exits: Exits | None = None  # None for a leaf, and in a flat overlay

    def owner(self, point: int) -> str | None:
        """The neighbour that covers `point`, if one does."""
        for name, segment, _ in self.neighbours.values():
            if segment.covers(point):
                return name
        return None


class Graph(ABC):
    """Who is linked to whom, and why."""

    adjacent: dict[str, dict[str, int]]
    leaves: Mapping[str, Sequence[str]]  # with their homes; a lone ring has none

    def links(self) -> list[Pair]:
        """Each link once."""
        return sorted((a, b) for a, others in self.adjacent.items() for b in others if a < b)

    def kinds_between(self, a: str, b: str) -> int:
        """Backward is left out: it is only a left or right link seen from its other end."""
        return (self.adjacent[a][b] | self.adjacent[b][a]) & ~BACKWARD

    @property
    def link_count(self) -> int:
        return sum(map(len, self.adjacent.values())) // 2

    @property
    def max_degree(self) -> int:
        return max(map(len, self.adjacent.values()), default=0)

    def zone_of(self, name: str) -> int:
        return 0

    @abstractmethod
    def segment_of(self, name: str) -> Segment: ...

    @abstractmethod
    def view(self, name: str) -> View: ...

    def codeword(self, name: str) -> str:
        return str(self.segment_of(name).codeword)


class Topology(Graph):
    """A layout with its ring, left, right and backward links, and any direct ones."""

    def __init__(self, layout: Layout, direct: Iterable[Pair] = ()) -> None:
        self.layout = layout
        self.leaves = {}
        self.adjacent = {name: {} for name in layout.names}
        self._neighbours: dict[str, Neighbour] = {}
        self._views: dict[str, View] = {}
        for index, (name, segment) in enumerate(layout.segments.items()):
            self._link(name, layout.names[index - 1], RING_LINK, RING_LINK)
            for top_bit, kind in enumerate((LEFT, RIGHT)):
                for arc in segment.halved(top_bit):
                    for owner in layout.owners(arc):
                        self._link(name, owner, kind, BACKWARD)
        self.direct: list[Pair] = []
        for a, b in direct:
            self.add_direct(a, b)

    def add_direct(self, a: str, b: str) -> bool:
        """Call this before any view is taken. It skips a pair that is linked or lacks a member."""
        needed = a != b and a in self.adjacent and b in self.adjacent and b not in self.adjacent[a]
        if needed:
            self.direct.append(ordered(a, b))
            self._link(a, b, DIRECT, DIRECT)
        return needed

    def _link(self, a: str, b: str, kind: int, reverse_kind: int) -> None:
        if a != b:
            from_a, from_b = self.adjacent[a], self.adjacent[b]
            from_a[b] = from_a.get(b, 0) | kind
            from_b[a] = from_b.get(a, 0) | reverse_kind

    def segment_of(self, name: str) -> Segment:
        return self.layout.segments[name]

    def neighbour(self, name: str) -> Neighbour:
        """How the peers next to `name` see it."""
        if name not in self._neighbours:
            segments = self.layout.segments
            beyond = tuple(sorted(segments[other] for other in self.adjacent[name]))
            self._neighbours[name] = Neighbour(name, segments[name], beyond)
        return self._neighbours[name]

    def view(self, name: str) -> View:
        if name not in self._views:
            neighbours = {other: self.neighbour(other) for other in sorted(self.adjacent[name])}
            self._views[name] = View(name, self.layout.segments[name], neighbours)
        return self._views[name]

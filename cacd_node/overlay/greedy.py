"""Greedy routing: go to the neighbour that is the fewest doublings from the destination."""

from collections.abc import Container, Sequence

from cacd_node.overlay.ring import Segment, distance
from cacd_node.overlay.topology import Neighbour, View


class _Distances(dict[Segment, int]):
    def __init__(self, target: Segment) -> None:
        self._target = target

    def __missing__(self, segment: Segment) -> int:
        self[segment] = found = distance(segment, self._target)
        return found


class Compass:
    """Scores peers by their nearness to one segment. It serves any view of the same topology."""

    def __init__(self, target: Segment) -> None:
        self._distances = _Distances(target)
        self._scores: dict[str, tuple[int, int, str]] = {}

    def rank(self, view: View) -> list[str]:
        """The view's neighbours, best first."""
        return [name for _, _, name in sorted(map(self._score, view.neighbours.values()))]

    def _score(self, neighbour: Neighbour) -> tuple[int, int, str]:
        name, segment, beyond = neighbour
        if name not in self._scores:
            own = self._distances[segment]
            through = 1 + min(map(self._distances.__getitem__, beyond), default=own)
            # A longer segment has more links, so it wins a tie.
            self._scores[name] = (min(own, through), -segment.length, name)
        return self._scores[name]


def next_hop(
    name: str, ranking: Sequence[str], live: Container[str], path: Sequence[str]
) -> str | None:
    """The best live neighbour that is not in `path`, or else the peer that first sent it here.

    `path` holds the peers that the packet has left so far. Together the choices make a
    depth-first search, which ends with None when the packet cannot be handed back.
    """
    for candidate in ranking:
        if candidate in live and candidate not in path:
            return candidate
    first_visit = path.index(name) if name in path else len(path)
    if first_visit and path[first_visit - 1] in live:
        return path[first_visit - 1]
    return None


def way_back(path: Sequence[str]) -> list[str]:
    """`path` without its loops: what a reply retraces, from the end."""
    if len(set(path)) == len(path):
        return list(path)
    straight: list[str] = []
    for name in path:
        if name in straight:
            del straight[straight.index(name) :]
        straight.append(name)
    return straight

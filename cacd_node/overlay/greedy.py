"""Greedy routing: go to the neighbour that is the fewest doublings from the destination."""

from bisect import bisect_left, bisect_right
from collections.abc import Container, Iterable, Iterator, Sequence
from itertools import count

from cacd_node.overlay.ring import MASK, RING, Segment
from cacd_node.overlay.topology import View

_SEGMENTS_PER_SEARCH = 6  # this many can be tested in the time of one binary search


class Compass:
    """Ranks a view's neighbours by their nearness to a segment.

    A neighbour's score is its own distance, or one more than that of its nearest neighbour. A
    hub sees a thousand segments, so rather than measure each, the compass doubles and halves the
    target and looks up what that meets. The best neighbour comes out after a few rounds.
    """

    def __init__(self, view: View) -> None:
        # A longer segment has more links, so it wins a tie.
        self._neighbours = sorted(
            view.neighbours.values(), key=lambda each: (-each.segment.length, each.name)
        )
        own = {each.segment for each in self._neighbours}
        self._segments = sorted(own.union(*(each.beyond for each in self._neighbours)))
        self._starts = [segment.start for segment in self._segments]

    def rank(self, target: Segment) -> Iterator[str]:
        """The neighbours, best first."""
        unranked = self._neighbours
        nearer: set[Segment] = set()
        for reached in self._by_distance(target):
            others = []
            for each in unranked:
                if each.segment in reached or (nearer and not nearer.isdisjoint(each.beyond)):
                    yield each.name
                else:
                    others.append(each)
            if not others:
                return
            unranked, nearer = others, reached

    def _by_distance(self, target: Segment) -> Iterator[set[Segment]]:
        """The segments at distance 0, 1, 2 and so on. Nearer ones may come again."""
        start, length = target
        for k in count():
            reached = set(self._meeting(start << k, ((start + length) << k) - 1))
            if _SEGMENTS_PER_SEARCH << k < len(self._segments):
                for first in range(start, RING << k, RING):
                    reached.update(self._meeting(first >> k, (first + length - 1) >> k))
            else:  # the target has too many halves by now, so double each segment instead
                last = start + length - 1
                reached.update(
                    [
                        segment
                        for segment in self._segments
                        if (last - (segment[0] << k)) & MASK < (segment[1] << k) + length - 1
                    ]
                )
            yield reached

    def _meeting(self, first: int, last: int) -> list[Segment]:
        """The segments that cover a point from `first` to `last`."""
        segments = self._segments
        first, last = first & MASK, (first & MASK) + last - first
        low = bisect_left(self._starts, first)
        found = segments[low : bisect_right(self._starts, last)]
        if last >= RING:
            found += segments[: bisect_right(self._starts, last - RING)]
        if segments and segments[low - 1].covers(first):
            found.append(segments[low - 1])
        return found


def next_hop(
    name: str, ranking: Iterable[str], live: Container[str], path: Sequence[str]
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

"""Joins and leaves between full re-plans. Each moves one boundary, so few links change."""

from bisect import bisect_left, insort
from collections.abc import Mapping
from copy import copy
from random import Random
from typing import Self

from cacd_node.overlay.layout import Layout
from cacd_node.overlay.ring import MASK, RING, Segment
from cacd_node.overlay.topology import BACKWARD, LEFT, RIGHT, RING_LINK

# A segment of more than this many fair shares was planned for a busy peer, so it is spared.
_BUSY_SHARES = 4
_LEAF_BITS = 23  # so that the most members there can be take a fortieth of the codewords


class Ring(Layout):
    """A layout that changes in place. Its `names` stay in order, but its `segments` do not."""

    def __init__(self, segments: Mapping[str, Segment]) -> None:
        super().__init__(segments)
        self._longest_first = sorted((-each.length, name) for name, each in segments.items())

    def copy(self) -> Self:
        twin = copy(self)
        vars(twin).update({field: part.copy() for field, part in vars(self).items()})
        return twin

    def put(self, name: str, segment: Segment) -> None:
        """Like `remove`, this leaves it to the caller to keep the ring tiled."""
        self.segments[name], index = segment, bisect_left(self._starts, segment.start)
        self._starts.insert(index, segment.start)
        self.names.insert(index, name)
        insort(self._longest_first, (-segment.length, name))

    def remove(self, name: str) -> Segment:
        segment = self.segments.pop(name)
        index = bisect_left(self._starts, segment.start)
        del self._starts[index], self.names[index]
        del self._longest_first[bisect_left(self._longest_first, (-segment.length, name))]
        return segment

    def join(self, name: str, shift: int) -> list[str]:
        """Returns those whose segments it changed. The first peer starts at `shift`."""
        if not self.names:
            self.put(name, Segment(shift, RING))
            return [name]
        fair_share = RING // (len(self) + 1)
        start, length = self.remove(donor := self._donor(fair_share))
        given = min(length // 2, fair_share)
        self.put(donor, Segment(start, length - given))
        self.put(name, Segment((start + length - given) & MASK, given))
        return [donor, name]

    def _donor(self, fair_share: int) -> str:
        """The longest ordinary segment if that is worth splitting, or else the longest of all."""
        ranked = self._longest_first
        index = bisect_left(ranked, (-_BUSY_SHARES * fair_share, ""))
        is_worthwhile = index < len(ranked) and -ranked[index][0] >= fair_share // 2
        return ranked[index if is_worthwhile else 0][1]

    def leave(self, name: str) -> list[str]:
        """The shorter ring neighbour gets the segment, and is returned."""
        left, right = self._beside(name)
        freed = self.remove(name)
        if not self.names:
            return []
        heir = left if self.segments[left].length <= self.segments[right].length else right
        start, length = self.remove(heir)
        self.put(heir, Segment(start if heir == left else freed.start, length + freed.length))
        return [heir]

    def _beside(self, name: str) -> tuple[str, str]:
        index = bisect_left(self._starts, self.segments[name].start)
        return self.names[index - 1], self.names[(index + 1) % len(self)]

    def links_of(self, name: str) -> dict[str, int]:
        """One row of what `Topology` builds for all."""
        segment, links = self.segments[name], dict.fromkeys(self._beside(name), RING_LINK)
        doubled = Segment(2 * segment.start & MASK, min(2 * segment.length, RING))
        for kind, arcs in (
            (LEFT, segment.halved(0)),
            (RIGHT, segment.halved(1)),
            (BACKWARD, [doubled]),
        ):
            for arc in arcs:
                for other in self.owners(arc):
                    links[other] = links.get(other, 0) | kind
        links.pop(name, None)
        return links


def leaf_segment(taken: set[Segment], rng: Random) -> Segment:
    """One that is not in `taken` yet, to which it is added."""
    length = RING >> _LEAF_BITS
    while (segment := Segment(rng.randrange(0, RING, length), length)) in taken:
        pass
    taken.add(segment)
    return segment

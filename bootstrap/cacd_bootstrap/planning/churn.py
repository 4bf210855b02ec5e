"""Joins and leaves between full re-plans. Each moves one boundary, so few links change."""

from collections.abc import Collection, Sequence
from heapq import heapify, heappop, heappush
from random import Random

from cacd_node.overlay.layout import Layout
from cacd_node.overlay.ring import MASK, RING, Segment

# A segment of more than this many fair shares was planned for a busy peer, so it is spared.
_BUSY_SHARES = 4
_LEAF_BITS = 23  # so that the most members there can be take a fortieth of the codewords


def merge(layout: Layout, leaving: Collection[str]) -> Layout:
    """Give each leaver's segment to the shorter of its two ring neighbours."""
    segments = dict(layout.segments)
    names = layout.names
    after = dict(zip(names, names[1:] + names[:1], strict=True))
    before = {second: first for first, second in after.items()}
    for name in sorted(leaving):
        freed = segments.pop(name)
        left, right = before.pop(name), after.pop(name)
        if not segments:
            break
        after[left], before[right] = right, left
        if segments[left].length <= segments[right].length:
            segments[left] = Segment(segments[left].start, segments[left].length + freed.length)
        else:
            segments[right] = Segment(freed.start, freed.length + segments[right].length)
    return Layout(segments)


def split(layout: Layout, joining: Sequence[str], shift: int) -> Layout:
    """Give each newcomer the end of a segment. On an empty ring, the first starts at `shift`."""
    segments = dict(layout.segments)
    queue = _SplitQueue(layout)
    for name in joining:
        if segments:
            fair_share = RING // (len(segments) + 1)
            owner = queue.take(fair_share)
            start, length = segments[owner]
            given = min(length // 2, fair_share)
            segments[owner] = Segment(start, length - given)
            segments[name] = Segment((start + length - given) & MASK, given)
            queue.add(owner, length - given)
        else:
            segments[name] = Segment(shift, RING)
        queue.add(name, segments[name].length)
    return Layout(segments)


def leaf_segment(taken: set[Segment], rng: Random) -> Segment:
    """One that is not in `taken` yet, to which it is added."""
    length = RING >> _LEAF_BITS
    while (segment := Segment(rng.randrange(0, RING, length), length)) in taken:
        pass
    taken.add(segment)
    return segment


class _SplitQueue:
    """Segments wait longest first. The fair share only shrinks, so a busy one stays busy."""

    def __init__(self, layout: Layout) -> None:
        self._ordinary = [(-segment.length, name) for name, segment in layout.segments.items()]
        self._busy: list[tuple[int, str]] = []
        heapify(self._ordinary)

    def add(self, name: str, length: int) -> None:
        heappush(self._ordinary, (-length, name))

    def take(self, fair_share: int) -> str:
        """The longest ordinary segment if that is worth splitting, or else the longest of all."""
        while self._ordinary and -self._ordinary[0][0] > _BUSY_SHARES * fair_share:
            heappush(self._busy, heappop(self._ordinary))
        # Some segment exceeds the fair share, so if no ordinary one will do, a busy one exists.
        worthwhile = self._ordinary and -self._ordinary[0][0] >= fair_share // 2
        return heappop(self._ordinary if worthwhile else self._busy)[1]

"""Who covers which segment."""

from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Self

from cacd_node.overlay.ring import MASK, RING, Segment

# What a peer with no demand gets: room for a codeword, at a negligible cost to the others.
FLOOR = RING >> 36


class Layout:
    """Named segments that tile the ring, in the order of their starts."""

    def __init__(self, segments: Mapping[str, Segment]) -> None:
        self.segments = dict(sorted(segments.items(), key=lambda item: item[1].start))
        self.names = list(self.segments)
        self._starts = [segment.start for segment in self.segments.values()]

    @classmethod
    def from_weights(cls, names: Sequence[str], weights: Sequence[float], shift: int) -> Self:
        """Lay `names` out in order from the point `shift`, with lengths in proportion."""
        bounds = pairwise(_boundaries(weights))
        return cls(
            {
                name: Segment((shift + first) & MASK, stop - first)
                for name, (first, stop) in zip(names, bounds, strict=True)
            }
        )

    def __len__(self) -> int:
        return len(self.names)

    def owner(self, point: int) -> str:
        # Before the first start lies the tail of the last segment, hence index -1.
        return self.names[bisect_right(self._starts, point) - 1]

    def owners(self, arc: Segment) -> Iterator[str]:
        """Everyone who covers a part of `arc`."""
        count = len(self.names)
        first = bisect_right(self._starts, arc.start) - 1
        yield self.names[first]
        for index in range(first + 1, first + count):
            if not arc.covers(self._starts[index % count]):
                return
            yield self.names[index % count]


def _boundaries(weights: Sequence[float]) -> list[int]:
    """Cumulative shares of the ring, each rounded to the nearest point.

    Rounding sums rather than lengths keeps an exact midpoint such as 0.75 exact.
    """
    if not weights:
        return [0]
    ratios = [float(weight).as_integer_ratio() for weight in weights]
    scale = max(denominator for _, denominator in ratios)  # all are powers of two
    exact = [numerator * (scale // denominator) for numerator, denominator in ratios]
    if not any(exact):
        exact = [1] * len(exact)
    least = sum(exact) * FLOOR
    exact = [max(weight * RING, least) for weight in exact]
    total = sum(exact)
    return [(2 * running * RING + total) // (2 * total) for running in accumulate(exact, initial=0)]

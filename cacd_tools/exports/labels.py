"""Names around a circle: short enough for the margin, and clear of each other."""

import unicodedata
from collections.abc import Sequence

from cacd_node.wire.names import printable


def columns(label: str) -> int:
    """A wide character takes two columns of a monospaced font."""
    return sum(2 if unicodedata.east_asian_width(char) in "WF" else 1 for char in label)


def shortened(name: str, width: int) -> str:
    """Names are cut in the middle, because similar ones tend to differ at one end."""
    label = printable(name)
    if columns(label) <= width:
        return label
    cuts = (f"{label[:kept]}…{label[-kept:]}" for kept in range(width // 2, 0, -1))
    return next(cut for cut in cuts if columns(cut) <= width)


def spread(wanted: Sequence[float], gap: float) -> list[float]:
    """The positions nearest to `wanted` that are `gap` apart, all measured in turns.

    `wanted` ascends within one turn, and has fewer than 1 / `gap` items.
    """
    # Crowded neighbours merge into a run centred on their mean (pool adjacent violators).
    # With a turn on either side, the middle one sees the runs that wrap past zero.
    unrolled = [position + turn for turn in (-1, 0, 1) for position in wanted]
    runs: list[tuple[float, int]] = []
    for index, position in enumerate(unrolled):
        total, count = position - index * gap, 1
        while runs and runs[-1][0] / runs[-1][1] > total / count:
            earlier_total, earlier_count = runs.pop()
            total, count = total + earlier_total, count + earlier_count
        runs.append((total, count))
    origins = [total / count for total, count in runs for _ in range(count)]
    return [origins[index] + index * gap for index in range(len(wanted), 2 * len(wanted))]

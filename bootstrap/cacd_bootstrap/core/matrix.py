"""The measured demand: a sparse matrix with one row for each peer that reports.

Old traffic fades, but only while enough remains to plan from, so a quiet overlay has a long
memory and an idle one forgets nothing. No row outweighs all the others together.
"""

from collections.abc import Mapping
from heapq import nlargest
from math import log2
from operator import itemgetter

from cacd_bootstrap import limits
from cacd_bootstrap.core.effects import Outbox
from cacd_bootstrap.core.saved import DemandRow, Saved
from cacd_bootstrap.planning.measured import Row, enough_messages


class Matrix:
    """Rows are dated in half-lives, so fading them all is one addition."""

    def __init__(self, saved: Saved, outbox: Outbox) -> None:
        self.unreviewed = 0.0  # messages reported since the last review began
        self._outbox = outbox
        self._saved_clock = saved.demand_clock
        self._age = saved.demand_clock.age
        self._rows = saved.demand
        self._unsaved: set[str] = set()
        self.total = sum(map(self._weight, self._rows))

    def add(self, src: str, counts: Mapping[str, float], members: int) -> None:
        reported = sum(counts.values())
        if reported < limits.FAINTEST_DEMAND:
            return
        before = self._weight(src)
        cap = max(self.total - before, limits.LEAST_ROW_CAP)
        taken = min(reported, cap / 2)  # a sender at its cap still keeps some history
        weights = self._faded(src)
        for dst, count in counts.items():
            weights[dst] = weights.get(dst, 0) + count * taken / reported
        scale = min(1, cap / (before + taken))
        width = max(limits.LEAST_ROW_WIDTH, limits.MAX_DEMAND_PAIRS // members)
        kept = {
            dst: weight * scale
            for dst, weight in nlargest(width, weights.items(), key=itemgetter(1))
            if weight * scale >= limits.FAINTEST_DEMAND
        }
        # A copy of the old row would keep its cached total.
        unknown = self._rows[src].model_extra if src in self._rows else None
        self._rows[src] = DemandRow.model_construct(age=self._age, weights=kept, **unknown or {})
        self._unsaved.add(src)
        self.total += self._weight(src) - before
        self.unreviewed += taken

    def fade(self, seconds: float, members: int) -> None:
        weights = {src: self._weight(src) for src in self._rows}
        # The heaviest row is left out, so that one peer cannot make the others' rows fade.
        rest = sum(weights.values()) - max(weights.values(), default=0)
        surplus = log2(max(1, rest / enough_messages(members)))
        half_lives = min(surplus, seconds / limits.DEMAND_HALF_LIFE)
        self._age += half_lives
        self.total = sum(weights.values()) * 2**-half_lives
        for src, weight in weights.items():
            if weight < limits.FAINTEST_DEMAND:
                self.forget(src)

    def forget(self, src: str) -> None:
        if src in self._rows:
            self.total = max(0, self.total - self._weight(src))
            del self._rows[src]
            self._unsaved.add(src)

    def rows(self) -> list[Row]:
        """A snapshot is cheap, because a row's weights are replaced and never changed."""
        return [Row(src, self._left_of(row), row.weights) for src, row in self._rows.items()]

    def save(self) -> None:
        if self._age != self._saved_clock.age:
            self._saved_clock = self._saved_clock.updated(age=self._age)
            self._outbox.save("demand", self._saved_clock.encode())
        for src in sorted(self._unsaved):
            row = self._rows.get(src)
            self._outbox.save(f"demand/{src}", row.encode() if row else None)
        self._unsaved.clear()

    def _left_of(self, row: DemandRow) -> float:
        return 2 ** min(0, row.age - self._age)

    def _weight(self, src: str) -> float:
        row = self._rows.get(src)
        return row.total * self._left_of(row) if row else 0

    def _faded(self, src: str) -> dict[str, float]:
        row = self._rows.get(src)
        left = self._left_of(row) if row else 0
        return {dst: weight * left for dst, weight in row.weights.items()} if row else {}

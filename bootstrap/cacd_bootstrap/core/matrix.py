"""The measured demand: a sparse matrix with one row for each peer that reports.

Old traffic fades, but only while enough remains to plan from, so a quiet overlay has a long
memory and an idle one forgets nothing. No row outweighs all the others together.
"""

from collections.abc import Iterator, Mapping
from math import log2

from cacd_bootstrap import limits
from cacd_bootstrap.core.backlog import Job
from cacd_bootstrap.core.effects import Outbox
from cacd_bootstrap.core.saved import DemandRow, Saved
from cacd_bootstrap.planning.measured import Row, enough_messages

_FAINTEST = limits.FAINTEST_DEMAND


class Matrix:
    """Rows are dated in half-lives, so fading them all is one addition."""

    def __init__(self, saved: Saved, outbox: Outbox) -> None:
        self.unreviewed = 0.0  # messages reported since the last review began
        self._outbox = outbox
        self._saved_clock = saved.demand_clock
        self._age = saved.demand_clock.age
        self._rows = saved.demand
        self._unsaved: dict[str, None] = {}
        self.total = sum(map(self._weight, self._rows))
        self._heaviest = max(self._rows, key=self._weight, default="")

    def add(self, src: str, counts: Mapping[str, float], members: int) -> None:
        reported = sum(counts.values())
        if reported < _FAINTEST:
            return
        before = self._weight(src)
        cap = max(self.total - before, limits.LEAST_ROW_CAP)
        taken = min(reported, cap / 2)  # a sender at its cap still keeps some history
        row = self._rows.get(src) or DemandRow(age=self._age, weights={})
        age, weights, left = row.age, row.weights.copy(), self._left_of(row)
        if left < 1 / 2:  # Until then the row keeps its date, so no weight need be faded.
            age, weights, left = self._age, _scaled(weights, left), 1
        for dst, count in counts.items():
            if (weight := weights.get(dst, 0) + count * taken / reported / left) >= _FAINTEST:
                weights[dst] = weight
        if before + taken > cap:
            weights = _scaled(weights, cap / (before + taken))
        width = max(limits.LEAST_ROW_WIDTH, limits.MAX_DEMAND_PAIRS // members)
        if len(weights) > width:  # The next few names then need no sorting.
            heaviest = sorted(weights, key=weights.__getitem__, reverse=True)[: width - width // 8]
            weights = {dst: weights[dst] for dst in heaviest}
        self._rows[src] = row.updated(age=age, weights=weights)
        self._unsaved[src] = None
        self.total += (after := self._weight(src)) - before
        self.unreviewed += taken
        if after > self._weight(self._heaviest):
            self._heaviest = src

    def fade(self, seconds: float, members: int) -> None:
        # The heaviest row is left out, so that one peer cannot make the others' rows fade.
        rest = self.total - self._weight(self._heaviest)
        surplus = log2(max(1, rest / enough_messages(members)))
        half_lives = min(surplus, seconds / limits.DEMAND_HALF_LIFE)
        self._age += half_lives
        self.total *= 2**-half_lives

    def forget(self, src: str) -> None:
        if src in self._rows:
            self.total = max(0, self.total - self._weight(src)) if len(self._rows) > 1 else 0
            del self._rows[src]
            self._unsaved[src] = None

    def rows(self) -> Iterator[Row]:
        """A snapshot, which any thread may read. Rows are replaced and never changed."""
        rows, age = self._rows.copy(), self._age
        return (Row(src, 2 ** min(0, row.age - age), row.weights) for src, row in rows.items())

    @property
    def save_interval(self) -> int:
        return max(limits.DEMAND_SAVE_SWEEPS, len(self._rows) // limits.DEMAND_ROWS_PER_SECOND)

    def save(self) -> Job:
        """This also drops the rows that have faded away."""
        for src in list(self._rows):
            if self._weight(src) < _FAINTEST:
                self.forget(src)
            self._heaviest = max(self._heaviest, src, key=self._weight)
            yield 1
        for src in list(self._unsaved):
            self._save_clock()
            self._unsaved.pop(src, None)
            row = self._rows.get(src)
            self._outbox.save(f"demand/{src}", row.encode() if row else None)
            yield 1 + len(row.weights) // 64 if row else 1
        self._save_clock()

    def _save_clock(self) -> None:
        if self._age != self._saved_clock.age:
            self._saved_clock = self._saved_clock.updated(age=self._age)
            self._outbox.save("demand", self._saved_clock.encode())

    def _left_of(self, row: DemandRow) -> float:
        return 2 ** min(0, row.age - self._age)

    def _weight(self, src: str) -> float:
        row = self._rows.get(src)
        return row.total * self._left_of(row) if row else 0


def _scaled(weights: Mapping[str, float], factor: float) -> dict[str, float]:
    return {dst: scaled for dst, each in weights.items() if (scaled := each * factor) >= _FAINTEST}

"""The measured demand, cut down to what a heat map can show."""

from collections.abc import Sequence
from heapq import nsmallest
from typing import Any

from cacd_bootstrap.planning.measured import Row, marginals
from cacd_bootstrap.runtime.dashboard import limits


def rounded(value: float | None) -> float | None:
    return value and float(f"{value:.4g}")


class Heat:
    def __init__(self, rows: Sequence[Row]) -> None:
        self._rows = {row.src: row for row in rows}
        self.sent, self.received = marginals(rows)
        self._total = sum(self.sent.values())

    def share(self, weight: float) -> float | None:
        return rounded(weight / self._total) if weight else 0

    def map(self) -> dict[str, Any]:
        """Every figure is a share of the whole demand. `cells` has a row for each sender."""
        senders, receivers = _busiest(self.sent), _busiest(self.received)
        return {
            "senders": [{"name": src, "share": self.share(self.sent[src])} for src in senders],
            "receivers": [
                {"name": dst, "share": self.share(self.received[dst])} for dst in receivers
            ],
            "cells": [
                [self.share(row.scale * row.weights.get(dst, 0)) for dst in receivers]
                for row in (self._rows[src] for src in senders)
            ],
            "complete": max(len(self.sent), len(self.received)) <= limits.HEAT_MAP_SIDE,
        }


def _busiest(weights: dict[str, float]) -> list[str]:
    return nsmallest(limits.HEAT_MAP_SIDE, weights, key=lambda name: (-weights[name], name))

"""The one way from a file to a Demand."""

import csv
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from cacd_bootstrap.planning.demand import Demand
from cacd_node.errors import InvalidArgument
from cacd_node.process.text import decode_text
from cacd_node.wire.stream import describe


class DemandFile(NamedTuple):
    demand: Demand
    notes: list[str]  # what was left out or assumed, one line each


def read_demand(path: Path, columns: str | None = None) -> DemandFile:
    weights: dict[tuple[str, str], float] = defaultdict(float)
    try:
        for src, dst, weight in list(csv.reader(decode_text(path.read_bytes()).splitlines()))[1:]:
            weights[src, dst] += float(weight)
    except (OSError, ValueError) as error:
        raise InvalidArgument(f"cannot read {path}: {describe(error)}") from None
    return DemandFile(Demand.from_pairs(weights), [])

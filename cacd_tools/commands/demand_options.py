"""The flags that say what the demand is, for every command that plans."""

from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any, NamedTuple

import click

from cacd_bootstrap import limits
from cacd_bootstrap.demand_files import read_demand
from cacd_bootstrap.planning.demand import Demand
from cacd_node.errors import InvalidArgument
from cacd_tools.output import note

DEFAULT_NODES = 20
DEFAULT_ZIPF = 1.0

seed_option = click.option(
    "--seed",
    type=click.IntRange(min=0),
    default=0,
    show_default=True,
    metavar="N",
    help="Fixes every random choice.",
)
_OPTIONS = [
    click.option(
        "--demand",
        "file",
        type=click.Path(path_type=Path),
        metavar="FILE",
        help="Who sends how much to whom: a list of pairs or of peers, a matrix, or JSON.",
    ),
    click.option(
        "--columns",
        metavar="ROLES",
        help="What the file's columns hold, such as -,src,dst,weight or node,weight or matrix.",
    ),
    click.option(
        "--zipf",
        type=float,
        metavar="S",
        help=f"Without a file: the exponent of Zipf demand.  [default: {DEFAULT_ZIPF:g}]",
    ),
    click.option(
        "--nodes",
        type=click.IntRange(1, limits.MAX_MEMBERS),
        metavar="N",
        help=f"The number of peers; of a file, its busiest.  [default: {DEFAULT_NODES}, or all]",
    ),
    seed_option,
]


class DemandFlags(NamedTuple):
    file: Path | None
    columns: str | None
    zipf: float | None
    nodes: int | None
    seed: int


def demand_options(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the flags, and passes `source` in their place."""

    @wraps(command)
    def with_source(**given: Any) -> None:
        source = DemandFlags(*map(given.pop, DemandFlags._fields))
        command(source=source, **given)

    for option in reversed(_OPTIONS):
        option(with_source)
    return with_source


def read_with_notes(file: Path, columns: str | None) -> Demand:
    demand, notes = read_demand(file, columns)
    for line in notes:
        note(line)
    return demand


def load_demand(source: DemandFlags) -> Demand:
    file, columns, zipf, nodes, seed = source
    if file is None:
        if columns is not None:
            raise InvalidArgument("--columns describes a file: give --demand FILE too")
        return Demand.zipf(nodes or DEFAULT_NODES, DEFAULT_ZIPF if zipf is None else zipf, seed)
    if zipf is not None:
        raise InvalidArgument("give --demand or --zipf, not both")
    whole = read_with_notes(file, columns)
    if nodes is None:
        return whole
    if nodes > len(whole.names):
        raise InvalidArgument(f"--nodes is {nodes}, but the file has {len(whole.names)} peers")
    busiest = whole.busiest(nodes)
    if nodes > 1 and busiest.is_product and not whole.is_product:
        note(f"the {nodes} busiest peers send each other nothing, so their demand is uniform")
    return busiest

"""The flags that say what the network is like, for every command that plans."""

from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any, NamedTuple

import click

from cacd_node.errors import InvalidArgument
from cacd_tools.commands.option_types import USER_PATH
from cacd_tools.model.latency_file import read_latency
from cacd_tools.model.network import Network
from cacd_tools.output import note


class NetworkFlags(NamedTuple):
    latency: Path | None
    zones: int | None
    behind_nat: float


def network_options(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the flags, and passes `underlay` in their place."""

    @click.option(
        "--latency",
        type=USER_PATH,
        metavar="FILE",
        help="Spread the peers over the places of this file of src,dst,rtt_ms.",
    )
    @click.option(
        "--zones",
        type=click.IntRange(min=1),
        metavar="N",
        help="Use N of the file's places, as far apart as can be.  [default: all]",
    )
    @click.option(
        "--behind-nat",
        type=float,
        default=0.0,
        metavar="FRACTION",
        help="The share of the peers that cannot be dialled, from 0 to 1.",
    )
    @wraps(command)
    def with_underlay(**given: Any) -> None:
        underlay = NetworkFlags(*map(given.pop, NetworkFlags._fields))
        command(underlay=underlay, **given)

    return with_underlay


def load_network(underlay: NetworkFlags) -> Network:
    file, zones, behind_nat = underlay
    if not 0 <= behind_nat <= 1:
        raise InvalidArgument(f"--behind-nat is {behind_nat:g}: use a fraction from 0 to 1")
    if file is None:
        if zones:
            raise InvalidArgument("--zones counts the places of a file: give --latency FILE too")
        return Network(None, behind_nat)
    latency, notes = read_latency(file)
    for line in notes:
        note(line)
    if zones and zones > len(latency.places):
        raise InvalidArgument(f"--zones is {zones}, but {file} has only {len(latency.places)}")
    return Network(latency.farthest_apart(zones or len(latency.places)), behind_nat)

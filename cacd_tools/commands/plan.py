"""`cacd plan`: the overlay that some demand would get, without starting anything."""

from pathlib import Path
from typing import Any, get_args

import click

from cacd_bootstrap.planning import planner
from cacd_bootstrap.planning.demand import Demand
from cacd_bootstrap.planning.planner import Plan, PlanOptions, Profile
from cacd_node.errors import InvalidArgument
from cacd_node.overlay.ring import MASK, RING
from cacd_tools.commands.demand_options import demand_options, load_demand
from cacd_tools.output import json_option, print_fields, print_json, print_line, print_table


@click.command()
@demand_options
@click.option(
    "--profile",
    type=click.Choice(get_args(Profile)),
    default=PlanOptions.profile,
    show_default=True,
    help="How demand becomes segments.",
)
@click.option(
    "--shift",
    type=float,
    metavar="U",
    help="Where the first segment starts, from 0 to below 1.  [default: random]",
)
@click.option("--keep-order", is_flag=True, help="Place the peers in the file's order.")
@json_option
def plan(
    demand_file: Path | None,
    columns: str | None,
    zipf: float | None,
    nodes: int | None,
    seed: int,
    profile: Profile,
    shift: float | None,
    keep_order: bool,
    as_json: bool,
) -> None:
    """Show the segments, codewords and links that some demand would get."""
    point = None if shift is None else _ring_point(shift)
    demand = load_demand(demand_file, columns, zipf, nodes, seed)
    options = PlanOptions(profile=profile, seed=seed, shift=point, keep_order=keep_order)
    planned = planner.plan(demand, options)
    if as_json:
        links = planned.topology.links()
        print_json({"shift": planned.shift / RING, "peers": _peers(planned), "links": links})
    else:
        _print_plan(planned, demand)


def _ring_point(shift: float) -> int:
    if not 0 <= shift < 1:
        raise InvalidArgument(f"--shift is {shift}: use a number from 0 to below 1")
    return min(round(shift * RING), MASK)


def _peers(planned: Plan) -> list[dict[str, Any]]:
    """In the order in which they were placed, from the shift on."""
    segments = planned.topology.layout.segments.items()
    return [
        {
            "name": name,
            "start": segment.start / RING,
            "length": segment.length / RING,
            "codeword": str(segment.codeword),
        }
        for name, segment in sorted(segments, key=lambda item: item[1].start < planned.shift)
    ]


def _print_plan(planned: Plan, demand: Demand) -> None:
    topology = planned.topology
    rows = [
        (
            peer["name"],
            f"{peer['start']:.6f}",
            f"{peer['length']:.6f}",
            peer["codeword"],
            len(topology.adjacent[peer["name"]]),
        )
        for peer in _peers(planned)
    ]
    print_table(["name", "start", "length", "codeword", "links"], rows)
    print_line()
    print_fields(
        {
            "peers": len(rows),
            "links": len(topology.links()),
            "max degree": topology.max_degree,
            "entropy": f"{demand.entropy:.2f} bits",
            "shift": f"{planned.shift / RING:.6f}",
        }
    )

"""`cacd plan`: the overlay that some demand would get, without starting anything."""

from pathlib import Path
from typing import Any

import click

from cacd_bootstrap.planning import planner
from cacd_bootstrap.planning.demand import Demand
from cacd_bootstrap.planning.planner import Plan, Profile
from cacd_node.overlay.ring import RING
from cacd_tools.commands.demand_options import demand_options, load_demand
from cacd_tools.commands.plan_options import chosen_plan, plan_options
from cacd_tools.output import json_option, print_fields, print_json, print_line, print_table


@click.command()
@demand_options
@plan_options
@json_option
def plan(
    demand_file: Path | None,
    columns: str | None,
    zipf: float | None,
    nodes: int | None,
    seed: int,
    profile: Profile,
    max_degree: int | None,
    shift: float | None,
    keep_order: bool,
    as_json: bool,
) -> None:
    """Show the segments, codewords and links that some demand would get."""
    options = chosen_plan(profile, max_degree, shift, keep_order, seed)
    demand = load_demand(demand_file, columns, zipf, nodes, seed)
    planned = planner.plan(demand, options)
    if as_json:
        links = planned.topology.links()
        print_json({"shift": planned.shift / RING, "peers": _peers(planned), "links": links})
    else:
        _print_plan(planned, demand)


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

"""`cacd plan`: the overlay that some demand would get, without starting anything."""

from pathlib import Path

import click

from cacd_bootstrap.planning import planner
from cacd_bootstrap.planning.demand import Demand
from cacd_bootstrap.planning.planner import Plan, PlanOptions
from cacd_node.errors import InvalidArgument
from cacd_node.overlay.ring import RING
from cacd_tools.commands.demand_options import (
    DemandFlags,
    demand_options,
    load_demand,
)
from cacd_tools.commands.option_types import USER_PATH
from cacd_tools.commands.plan_options import plan_options
from cacd_tools.exports.files import STANDARD_OUTPUT, check_writable, real_path, write_lines
from cacd_tools.exports.graphml import graphml_lines
from cacd_tools.exports.listing import placed_peers
from cacd_tools.exports.svg import svg_lines
from cacd_tools.output import json_option, print_fields, print_json, print_line, print_table


@click.command()
@demand_options
@plan_options
@click.option("--svg", type=USER_PATH, metavar="FILE", help="Draw the ring; - is standard output.")
@click.option(
    "--graphml", type=USER_PATH, metavar="FILE", help="Write the graph; - is standard output."
)
@json_option
def plan(
    source: DemandFlags, options: PlanOptions, svg: Path | None, graphml: Path | None, as_json: bool
) -> None:
    """Show the segments, codewords and links that some demand would get."""
    _check_outputs({"--svg": svg, "--graphml": graphml}, source.file, as_json)
    demand = load_demand(source)
    planned = planner.plan(demand, options)
    if svg:
        write_lines(svg, svg_lines(planned))
    if graphml:
        write_lines(graphml, graphml_lines(planned))
    if as_json:
        summary = {"shift": planned.shift / RING, "sampled": planned.sampled}
        print_json({**summary, "peers": placed_peers(planned), "links": planned.topology.links()})
    elif STANDARD_OUTPUT not in (svg, graphml):
        _print_plan(planned, demand)


def _check_outputs(
    outputs: dict[str, Path | None], demand_file: Path | None, as_json: bool
) -> None:
    """Each output must be writable, and must overwrite neither another nor the demand."""
    users = {real_path(demand_file): "--demand"} if demand_file else {}
    if as_json:
        users[STANDARD_OUTPUT] = "--json"
    for flag, path in outputs.items():
        if path is None:
            continue
        is_file = path != STANDARD_OUTPUT
        first = users.setdefault(real_path(path) if is_file else path, flag)
        if first != flag:
            shared = path if is_file else "standard output"
            raise InvalidArgument(f"{first} and {flag} cannot both use {shared}")
        check_writable(path)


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
        for peer in placed_peers(planned)
    ]
    print_table(["name", "start", "length", "codeword", "links"], rows)
    print_line()
    print_fields(
        {
            "peers": len(rows),
            "links": topology.link_count,
            "direct links": len(topology.direct),
            "max degree": topology.max_degree,
            "entropy": f"{demand.entropy:.2f} bits",
            "shift": f"{planned.shift / RING:.6f}",
            "sampled": "yes, to score the candidates" if planned.sampled else "no",
        }
    )

"""`cacd plan`: the overlay that some demand would get, without starting anything."""

from collections import Counter
from pathlib import Path

import click

from cacd_bootstrap.planning.demand import Demand
from cacd_bootstrap.planning.planner import Plan, PlanOptions
from cacd_node.errors import InvalidArgument
from cacd_node.overlay.ring import RING
from cacd_tools.commands.demand_options import (
    DemandFlags,
    demand_options,
    load_demand,
)
from cacd_tools.commands.network_options import NetworkFlags, load_network, network_options
from cacd_tools.commands.option_types import USER_PATH
from cacd_tools.commands.plan_options import plan_options
from cacd_tools.exports.files import STANDARD_OUTPUT, check_writable, real_path, write_lines
from cacd_tools.exports.graphml import graphml_lines
from cacd_tools.exports.listing import PlacedPeer, placed_peers
from cacd_tools.exports.svg import svg_lines
from cacd_tools.model.zoning import ZonedPlan, plan_for
from cacd_tools.output import json_option, note, print_fields, print_json, print_line, print_table


@click.command()
@demand_options
@network_options
@plan_options
@click.option("--svg", type=USER_PATH, metavar="FILE", help="Draw the ring; - is standard output.")
@click.option(
    "--graphml", type=USER_PATH, metavar="FILE", help="Write the graph; - is standard output."
)
@json_option
def plan(
    source: DemandFlags,
    underlay: NetworkFlags,
    options: PlanOptions,
    svg: Path | None,
    graphml: Path | None,
    as_json: bool,
) -> None:
    """Show the segments, codewords and links that some demand would get."""
    inputs = {"--demand": source.file, "--latency": underlay.latency}
    _check_outputs({"--svg": svg, "--graphml": graphml}, inputs, as_json)
    network = load_network(underlay)
    demand = load_demand(source)
    hosts = network.hosts(demand.names, options.seed)
    planned = plan_for(demand, options, hosts)
    if hosts.behind_nat and options.profile == "paper":
        blocked = sum(not hosts.can_link(*link) for link in planned.topology.links())
        note(f"the paper's profile has no leaves, so NAT blocks {blocked:,} of these links")
    if svg:
        write_lines(svg, svg_lines(planned))
    if graphml:
        write_lines(graphml, graphml_lines(planned))
    if as_json:
        summary: dict[str, object] = {"shift": planned.shift / RING, "sampled": planned.sampled}
        if isinstance(planned, ZonedPlan):
            summary["zones"] = [
                {"name": zone.name, "places": zone.places, "shift": zone.shift / RING}
                for zone in planned.zones
            ]
        print_json({**summary, "peers": placed_peers(planned), "links": planned.topology.links()})
    elif STANDARD_OUTPUT not in (svg, graphml):
        _print_plan(planned, demand)


def _check_outputs(
    outputs: dict[str, Path | None], inputs: dict[str, Path | None], as_json: bool
) -> None:
    """Each output must be writable, and must overwrite neither another nor an input."""
    users = {real_path(path): flag for flag, path in inputs.items() if path}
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
    topology, peers = planned.topology, placed_peers(planned)
    rows = [_row(peer) | {"links": len(topology.adjacent[peer["name"]])} for peer in peers]
    print_table(list(rows[0]), [list(row.values()) for row in rows])
    print_line()
    fields = {
        "peers": len(rows),
        "links": topology.link_count,
        "direct links": len(topology.direct),
        "max degree": topology.max_degree,
        "entropy": f"{demand.entropy:.2f} bits",
        "shift": f"{planned.shift / RING:.6f}",
        "sampled": "yes, to score the candidates" if planned.sampled else "no",
    }
    if isinstance(planned, ZonedPlan):
        _print_zones(planned, peers)
        print_line()
        del fields["shift"]
    print_fields(fields)


def _row(peer: PlacedPeer) -> dict[str, object]:
    row: dict[str, object] = {"name": peer["name"]}
    if "zone" in peer:
        row |= {"zone": peer["zone"], "role": peer["role"]}
    shares = {"start": peer["start"], "length": peer["length"]}
    row |= {key: f"{share:.6f}" if peer["length"] else None for key, share in shares.items()}
    return row | {"codeword": peer["codeword"]}


def _print_zones(planned: ZonedPlan, peers: list[PlacedPeer]) -> None:
    counts = Counter((peer["zone"], peer["role"]) for peer in peers)
    rows = [
        (
            zone.name,
            counts[zone.name, "relay"],
            counts[zone.name, "leaf"],
            f"{zone.shift / RING:.6f}",
            ", ".join(zone.places),
        )
        for zone in planned.zones
    ]
    print_table(["zone", "relays", "leaves", "shift", "places of its relays"], rows)

"""`cacd simulate`: what an overlay would do for some traffic, without starting anything."""

from pathlib import Path
from typing import get_args

import click

from cacd_bootstrap import limits
from cacd_bootstrap.planning.demand import Demand
from cacd_bootstrap.planning.planner import PlanOptions
from cacd_node.errors import InvalidArgument
from cacd_node.overlay.router import Routing
from cacd_tools.commands.demand_options import (
    DemandFlags,
    demand_options,
    load_demand,
    read_with_notes,
)
from cacd_tools.commands.network_options import NetworkFlags, load_network, network_options
from cacd_tools.commands.option_types import POSITIVE_NUMBER, USER_PATH
from cacd_tools.commands.plan_options import plan_options
from cacd_tools.model import simulation
from cacd_tools.model.failures import Faults
from cacd_tools.model.simulation import Report, Scenario
from cacd_tools.model.tables import print_report
from cacd_tools.model.traffic import over_all_peers
from cacd_tools.output import json_option, note, print_json
from cacd_tools.testbed.progress import stage

MAX_RUNS = 1_000  # each takes seconds


@click.command()
@demand_options
@network_options
@plan_options
@click.option("--evaluate", type=USER_PATH, metavar="FILE", help="Score the plan on this traffic.")
@click.option(
    "--routing",
    type=click.Choice(get_args(Routing)),
    default="greedy",
    show_default=True,
    help="How peers choose the next hop. It does not change the plan.",
)
@click.option(
    "--fail-links",
    type=float,
    default=0.0,
    metavar="FRACTION",
    help="The chance that each link is down, from 0 to 1.",
)
@click.option(
    "--ttl-factor",
    type=POSITIVE_NUMBER,
    metavar="K",
    help="Drop a message after K times the hops of the paper's route.  [default: a peer's TTL]",
)
@click.option(
    "--runs",
    type=click.IntRange(1, MAX_RUNS),
    default=1,
    show_default=True,
    metavar="N",
    help="Average over the plans of N seeds, from --seed on.",
)
@json_option
def simulate(
    source: DemandFlags,
    underlay: NetworkFlags,
    options: PlanOptions,
    evaluate: Path | None,
    routing: Routing,
    fail_links: float,
    ttl_factor: float | None,
    runs: int,
    as_json: bool,
) -> None:
    """Predict hops, load and delivery for some demand, beside other overlays."""
    if not 0 <= fail_links <= 1:
        raise InvalidArgument(f"--fail-links is {fail_links:g}: use a fraction from 0 to 1")
    network = load_network(underlay)
    # Without --demand, --columns can only mean the other file.
    own_columns = source.columns if source.file or not evaluate else None
    demand = scored = load_demand(source._replace(columns=own_columns))
    if evaluate:
        only_known = source.file is not None and source.nodes is not None
        demand, scored = _with_later_traffic(demand, evaluate, source.columns, only_known)
    if len(demand.names) < 2:
        raise InvalidArgument("a simulation needs at least 2 peers")
    faults = Faults(fail_links, ttl_factor)
    report = _run(Scenario(demand, scored, options, routing, faults, network), runs)
    if as_json:
        print_json(report)
    else:
        print_report(report)


def _with_later_traffic(
    demand: Demand, path: Path, columns: str | None, only_known: bool
) -> tuple[Demand, Demand]:
    """The demand to plan for, and the one to score."""
    whole, later = over_all_peers(demand, read_with_notes(path, columns))
    newcomers = len(whole.names) - len(demand.names)
    if newcomers and only_known:
        known = len(demand.names)
        if not ((later.src < known) & (later.dst < known)).any():
            raise InvalidArgument(f"{path} has no traffic between the {known} busiest peers")
        note(f"{path}: --nodes leaves out {newcomers:,} of its peers")
        return demand, later.among(demand.names)
    if len(whole.names) > limits.MAX_MEMBERS:
        raise InvalidArgument(f"with {path} there are over {limits.MAX_MEMBERS:,} peers")
    if newcomers:
        note(f"{path}: the plan has no demand for {newcomers:,} of its peers")
    return whole, later


def _run(scenario: Scenario, runs: int) -> Report:
    if runs == 1:
        return simulation.simulate(scenario, runs, lambda _: None)
    with stage("runs", runs) as update:
        return simulation.simulate(scenario, runs, lambda done: update(done, f"{done} of {runs}"))

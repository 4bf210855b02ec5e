"""cacd testbed"""

from pathlib import Path
from typing import get_args

import click

from cacd_bootstrap.planning.planner import Profile
from cacd_node.errors import CacdError, InvalidArgument
from cacd_tools.commands.demand_options import demand_options, load_demand
from cacd_tools.commands.option_types import POSITIVE_NUMBER
from cacd_tools.output import json_option, note, print_json, print_line
from cacd_tools.testbed.capacity import available_memory, check_fits
from cacd_tools.testbed.report import print_summary, summarise
from cacd_tools.testbed.run import Testbed

MEASURING_RATE = 200.0  # a thousand messages in five seconds, on a fraction of one core
LIGHT_RATE = 5.0


@click.command()
@demand_options
@click.option(
    "--duration",
    type=POSITIVE_NUMBER,
    metavar="SECONDS",
    help="How long to send. Without it the testbed stays up until Ctrl-C.",
)
@click.option(
    "--rate",
    type=POSITIVE_NUMBER,
    metavar="N",
    help="Messages a second, from all peers together.  "
    f"[default: {MEASURING_RATE:g}, or {LIGHT_RATE:g} without --duration]",
)
@click.option("--routing", type=click.Choice(["greedy", "paper"]), help="As for cacd-bootstrap.")
@click.option("--profile", type=click.Choice(get_args(Profile)), help="As for cacd-bootstrap.")
@json_option
def testbed(
    demand_file: Path | None,
    columns: str | None,
    zipf: float | None,
    nodes: int | None,
    seed: int,
    duration: float | None,
    rate: float | None,
    routing: str | None,
    profile: str | None,
    as_json: bool,
) -> None:
    """Run a whole overlay on this machine.

    Starts a coordinator and a process for each peer, sends traffic drawn from the demand, and
    compares the hops that it measures with the model's. Fails unless every message arrives once.
    """
    if nodes:  # before the work of building a huge demand
        check_fits(nodes, available_memory())
    demand = load_demand(demand_file, columns, zipf, nodes, seed).with_peer_names()
    check_fits(len(demand.names), available_memory())
    if len(demand.names) < 2:
        raise InvalidArgument("a testbed needs at least 2 peers")
    passed_on = {"--routing": routing, "--profile": profile}
    ledger, forecast = Testbed(
        demand,
        coordinator_flags=[f"{flag}={value}" for flag, value in passed_on.items() if value],
        rate=rate or (MEASURING_RATE if duration else LIGHT_RATE),
        duration=duration,
        seed=seed,
        announce=note if as_json else print_line,
    ).run()
    (print_json if as_json else print_summary)(summarise(demand, ledger, forecast))
    if faults := ledger.verdict():
        raise CacdError(faults)

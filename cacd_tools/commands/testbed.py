"""cacd testbed"""

from pathlib import Path
from typing import get_args

import click

from cacd_bootstrap.planning.planner import PlanOptions, Profile
from cacd_bootstrap.runtime.settings import CoordinatorSettings
from cacd_node.errors import CacdError, InvalidArgument
from cacd_tools.commands.demand_options import demand_options, load_demand
from cacd_tools.commands.option_types import POSITIVE_NUMBER
from cacd_tools.output import json_option, note, print_json, print_line
from cacd_tools.testbed.capacity import available_memory, check_fits
from cacd_tools.testbed.report import print_report, summarise
from cacd_tools.testbed.run import Testbed
from cacd_tools.testbed.traffic import Schedule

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
@click.option(
    "--shift-at",
    type=POSITIVE_NUMBER,
    metavar="SECONDS",
    help="Permute the demand's names this long into the traffic.",
)
@click.option("--informed", is_flag=True, help="Tell the coordinator the demand at the start.")
@click.option("--routing", type=click.Choice(["greedy", "paper"]), help="As for cacd-bootstrap.")
@click.option("--profile", type=click.Choice(get_args(Profile)), help="As for cacd-bootstrap.")
@click.option("--max-degree", metavar="N", help="As for cacd-bootstrap.")
@click.option("--replan-interval", metavar="SECONDS", help="As for cacd-bootstrap.")
@json_option
def testbed(
    demand_file: Path | None,
    columns: str | None,
    zipf: float | None,
    nodes: int | None,
    seed: int,
    duration: float | None,
    rate: float | None,
    shift_at: float | None,
    informed: bool,
    as_json: bool,
    **passed_on: str | None,
) -> None:
    """Run a whole overlay on this machine.

    Starts a coordinator and a process for each peer, sends traffic drawn from the demand, and
    shows the hops falling as the overlay learns it, beside the model's figures. Fails unless every
    message arrives once.
    """
    if shift_at and duration and shift_at >= duration:
        raise InvalidArgument(f"--shift-at {shift_at:g} is not within --duration {duration:g}")
    flags = [
        f"--{key.replace('_', '-')}={text}" for key, text in passed_on.items() if text is not None
    ]
    options = _as_the_coordinator_reads(flags, seed)
    if nodes:  # before the work of building a huge demand
        check_fits(nodes, available_memory())
    demand = load_demand(demand_file, columns, zipf, nodes, seed).with_peer_names()
    check_fits(len(demand.names), available_memory())
    if len(demand.names) < 2:
        raise InvalidArgument("a testbed needs at least 2 peers")
    schedule = Schedule(rate or (MEASURING_RATE if duration else LIGHT_RATE), duration, shift_at)
    announce = note if as_json else print_line
    outcome = Testbed(demand, informed, flags, options, schedule, announce).run()
    if as_json:
        print_json(summarise(demand, outcome))
    else:
        print_report(demand, outcome)
    if faults := outcome.ledger.verdict():
        raise CacdError(faults)


def _as_the_coordinator_reads(flags: list[str], seed: int) -> PlanOptions:
    """Refuses what the coordinator would, before any process starts."""
    # The default state folder needs a home folder, and a testbed does not.
    settings = CoordinatorSettings.load("cacd-bootstrap", [*flags, "--state-dir=."], environ={})
    return PlanOptions(settings.profile, settings.max_degree, settings.routing, seed)

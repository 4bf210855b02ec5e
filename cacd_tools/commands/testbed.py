from typing import get_args

import click

from cacd_bootstrap.planning.planner import PlanOptions, Profile
from cacd_bootstrap.runtime.settings import CoordinatorSettings
from cacd_node.errors import CacdError, InvalidArgument
from cacd_tools.commands.demand_options import DemandFlags, demand_options, load_demand
from cacd_tools.commands.network_options import NetworkFlags, load_network, network_options
from cacd_tools.commands.option_types import POSITIVE_NUMBER, seconds_option
from cacd_tools.output import json_option, note, print_json, print_line
from cacd_tools.testbed.capacity import available_memory, check_fits
from cacd_tools.testbed.faults import Faults, choose_victims
from cacd_tools.testbed.report import print_report, summarise
from cacd_tools.testbed.run import Testbed
from cacd_tools.testbed.traffic import Schedule

MEASURING_RATE = 200.0  # a thousand messages in five seconds, on a fraction of one core
PAPER_RATE = 100.0  # a message takes several times the hops, and each hop costs processor time
LIGHT_RATE = 5.0
OPEN_ENDED_FAULT_AT = 30.0  # time to try the printed commands on a whole overlay first


@click.command()
@demand_options
@network_options
@seconds_option(
    "--duration", help="How long to send. Without it the testbed stays up until Ctrl-C."
)
@click.option(
    "--rate",
    type=POSITIVE_NUMBER,
    metavar="N",
    help="Messages a second, from all peers together.  "
    f"[default: {MEASURING_RATE:g}; {PAPER_RATE:g} under --routing paper; "
    f"{LIGHT_RATE:g} without --duration]",
)
@seconds_option("--shift-at", help="Permute the demand's names this long into the traffic.")
@click.option("--kill", type=click.IntRange(min=1), metavar="N", help="Kill N peers with SIGKILL.")
@click.option(
    "--cut-links",
    type=POSITIVE_NUMBER,
    metavar="FRACTION",
    help="Make this share of the links fall silent.",
)
@seconds_option(
    "--fault-at",
    help="Kill and cut this long into the traffic.  "
    f"[default: half of --duration, or {OPEN_ENDED_FAULT_AT:g}]",
)
@click.option("--informed", is_flag=True, help="Tell the coordinator the demand at the start.")
@click.option("--routing", type=click.Choice(["greedy", "paper"]), help="As for cacd-bootstrap.")
@click.option("--profile", type=click.Choice(get_args(Profile)), help="As for cacd-bootstrap.")
@click.option("--max-degree", metavar="N", help="As for cacd-bootstrap.")
@click.option("--replan-interval", metavar="SECONDS", help="As for cacd-bootstrap.")
@json_option
def testbed(
    source: DemandFlags,
    underlay: NetworkFlags,
    duration: float | None,
    rate: float | None,
    shift_at: float | None,
    kill: int | None,
    cut_links: float | None,
    fault_at: float | None,
    informed: bool,
    as_json: bool,
    **passed_on: str | None,
) -> None:
    """Run a whole overlay on this machine.

    Starts a coordinator and a process for each peer, sends traffic drawn from the demand, and
    shows the hops falling as the overlay learns it, beside the model's figures. Fails unless every
    message between surviving peers arrives once.
    """
    for flag, moment in (("--shift-at", shift_at), ("--fault-at", fault_at)):
        if moment and duration and moment >= duration:
            raise InvalidArgument(f"{flag} {moment:g} is not within --duration {duration:g}")
    if fault_at and not (kill or cut_links):
        raise InvalidArgument("--fault-at needs --kill or --cut-links")
    if cut_links and cut_links > 1:
        raise InvalidArgument(f"--cut-links is {cut_links:g}: use a fraction of at most 1")
    flags = [
        f"--{key.replace('_', '-')}={text}" for key, text in passed_on.items() if text is not None
    ]
    options = _as_the_coordinator_reads(flags, source.seed)
    network = load_network(underlay)
    if network.behind_nat and options.profile == "paper":
        raise InvalidArgument(
            "the paper's profile has no leaves, so its links could not come up: "
            "drop --behind-nat or --profile paper, or try cacd simulate"
        )
    if source.nodes:  # a huge demand is slow to build, so this check comes first
        check_fits(source.nodes, available_memory())
    demand = load_demand(source).with_peer_names()
    check_fits(len(demand.names), available_memory())
    if len(demand.names) < 2:
        raise InvalidArgument("a testbed needs at least 2 peers")
    hosts = network.hosts(demand.names, source.seed)
    faults = Faults(
        fault_at or (duration / 2 if duration else OPEN_ENDED_FAULT_AT),
        choose_victims(demand.names, kill or 0, source.seed, hosts.behind_nat),
        cut_links or 0,
    )
    schedule = Schedule(rate or _default_rate(duration, options), duration, shift_at, faults)
    announce = note if as_json else print_line
    outcome = Testbed(demand, hosts, informed, flags, options, schedule, announce).run()
    if as_json:
        print_json(summarise(demand, outcome))
    else:
        print_report(demand, outcome)
    if verdict := outcome.ledger.verdict():
        raise CacdError(verdict)


def _default_rate(duration: float | None, options: PlanOptions) -> float:
    if duration is None:
        return LIGHT_RATE
    return PAPER_RATE if options.routing == "paper" else MEASURING_RATE


def _as_the_coordinator_reads(flags: list[str], seed: int) -> PlanOptions:
    """Refuses what the coordinator would, before any process starts."""
    # The default state folder needs a home folder, and a testbed does not.
    settings = CoordinatorSettings.load("cacd-bootstrap", [*flags, "--state-dir=."], environ={})
    return PlanOptions(settings.profile, settings.max_degree, settings.routing, seed)

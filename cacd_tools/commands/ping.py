import asyncio
from pathlib import Path
from statistics import fmean

import click

from cacd_node.errors import DeliveryTimeout
from cacd_node.local.client import Client
from cacd_tools.commands.node_options import (
    describe_trip,
    destination_argument,
    state_dir_option,
    timeout_option,
    with_node,
)
from cacd_tools.output import json_option, print_json, print_line

INTERVAL = 0.25


@click.command()
@destination_argument
@click.option(
    "-c", "count", type=click.IntRange(min=1), default=4, metavar="N", help="Probes.  [default: 4]"
)
@timeout_option(5)
@state_dir_option
@json_option
def ping(dst: str, count: int, timeout: float, state_dir: Path | None, as_json: bool) -> None:
    """Time round trips to DST.

    Fails only if no probe is answered. Probes never reach an inbox.
    """
    show = (lambda line: None) if as_json else print_line

    async def probe(node: Client) -> list[dict[str, float]]:
        replies: list[dict[str, float]] = []
        for number in range(1, count + 1):
            if number > 1:
                await asyncio.sleep(INTERVAL)
            try:
                trace = await node.trace(dst, timeout=timeout)
            except DeliveryTimeout:
                show(f"{number}: no answer within {timeout:g} s")
            else:
                hops = len(trace.path) - 1
                replies.append({"hops": hops, "rtt": trace.rtt})
                show(f"{number}: {trace.path[-1]}, {describe_trip(hops, trace.rtt)}")
        return replies

    replies = with_node(state_dir, probe)
    if as_json:
        print_json({"dst": dst, "sent": count, "received": len(replies), "replies": replies})
    if not replies:
        raise DeliveryTimeout(f"{dst} answered no probe within {timeout:g} s")
    times = [reply["rtt"] * 1000 for reply in replies]
    show(
        f"{len(replies)} of {count} answered; "
        f"min {min(times):.2f}, mean {fmean(times):.2f}, max {max(times):.2f} ms"
    )

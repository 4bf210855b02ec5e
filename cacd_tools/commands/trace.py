from pathlib import Path

import click

from cacd_tools.commands.node_options import (
    describe_trip,
    destination_argument,
    state_dir_option,
    timeout_option,
    with_node,
)
from cacd_tools.output import json_option, print_json, print_line


@click.command()
@destination_argument
@timeout_option(10)
@state_dir_option
@json_option
def trace(dst: str, timeout: float, state_dir: Path | None, as_json: bool) -> None:
    """Show the peers that a message to DST passes."""
    found = with_node(state_dir, lambda node: node.trace(dst, timeout=timeout))
    hops = len(found.path) - 1
    if as_json:
        print_json({"path": found.path, "hops": hops, "rtt": found.rtt, "codeword": found.codeword})
    else:
        print_line(" -> ".join(found.path))
        print_line(f"{describe_trip(hops, found.rtt)}; {found.path[-1]} is cw:{found.codeword}")

"""cacd send"""

import os
import sys
from pathlib import Path

import click

from cacd_node import limits
from cacd_node.errors import InvalidArgument, PayloadTooLarge
from cacd_tools.commands.node_options import (
    describe_trip,
    destination_argument,
    state_dir_option,
    timeout_option,
    topic_option,
    with_node,
)
from cacd_tools.output import json_option, note, print_json, print_line


@click.command()
@destination_argument
@click.argument("text", required=False)
@topic_option
@timeout_option(limits.SEND_TIMEOUT)
@state_dir_option
@json_option
def send(
    dst: str, text: str | None, topic: str, timeout: float, state_dir: Path | None, as_json: bool
) -> None:
    """Send a message and wait until DST has it.

    DST is a peer's name, or cw: and a codeword. Without TEXT, the message is standard input.
    """
    payload = _read_input() if text is None else os.fsencode(text)
    receipt = with_node(
        state_dir, lambda node: node.send(dst, payload, topic=topic, timeout=timeout)
    )
    if as_json:
        print_json({"dst": dst, "hops": receipt.hops, "rtt": receipt.rtt})
    else:
        print_line(f"delivered to {dst}: {describe_trip(receipt.hops, receipt.rtt)}")


def _read_input() -> bytes:
    if sys.stdin is None:
        raise InvalidArgument("there is nothing to send: give TEXT or standard input")
    if sys.stdin.isatty():
        note("Type the message, then press Ctrl-D.")
    payload = sys.stdin.buffer.read(limits.MAX_PAYLOAD + 1)
    if len(payload) > limits.MAX_PAYLOAD:
        raise PayloadTooLarge(
            f"standard input is over the payload limit of {limits.MAX_PAYLOAD // limits.MIB} MiB"
        )
    return payload

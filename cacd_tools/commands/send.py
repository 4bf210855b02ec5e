import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from typing import BinaryIO

import click

from cacd_node import limits
from cacd_node.errors import InvalidArgument, PayloadTooLarge
from cacd_node.wire.stream import describe
from cacd_tools.commands.node_options import (
    describe_trip,
    destination_argument,
    state_dir_option,
    timeout_option,
    topic_option,
    with_node,
)
from cacd_tools.commands.option_types import USER_PATH
from cacd_tools.input_lines import payloads_in
from cacd_tools.output import json_option, note, print_json, print_line
from cacd_tools.pipeline import Pipeline


@click.command()
@destination_argument
@click.argument("text", required=False)
@click.option(
    "--file", type=USER_PATH, metavar="PATH", help="Read this in place of standard input."
)
@click.option("--lines", is_flag=True, help="Send each line as a message as soon as it is read.")
@click.option(
    "--json-lines",
    is_flag=True,
    help="Send each line as a JSON value. It also reads what `cacd recv --json` prints.",
)
@topic_option
@timeout_option(limits.SEND_TIMEOUT)
@state_dir_option
@json_option
def send(
    dst: str,
    text: str | None,
    file: Path | None,
    lines: bool,
    json_lines: bool,
    topic: str,
    timeout: float,
    state_dir: Path | None,
    as_json: bool,
) -> None:
    """Send a message and wait until DST has it.

    DST is a peer's name, or cw: and a codeword. Without TEXT, the message is standard input.
    """
    if lines and json_lines:
        raise InvalidArgument("give --lines or --json-lines, not both")
    if text is not None and (file or lines or json_lines):
        flag = "--file" if file else "--lines" if lines else "--json-lines"
        raise InvalidArgument(f"give TEXT or {flag}, not both")

    if lines or json_lines:
        pipeline = Pipeline(dst, topic, timeout)
        with _opened(file, "Type a message on each line, then press Ctrl-D.") as source:
            payloads = payloads_in(source.fileno(), as_json=json_lines)
            try:
                with_node(state_dir, lambda node: pipeline.run(node, payloads))
            finally:
                _print_account(dst, pipeline, as_json)
        return

    payload = _read_whole(file) if text is None else os.fsencode(text)
    receipt = with_node(
        state_dir, lambda node: node.send(dst, payload, topic=topic, timeout=timeout)
    )
    if as_json:
        print_json({"dst": dst, "hops": receipt.hops, "rtt": receipt.rtt})
    else:
        print_line(f"delivered to {dst}: {describe_trip(receipt.hops, receipt.rtt)}")


@contextmanager
def _opened(file: Path | None, prompt: str) -> Iterator[BinaryIO]:
    if file and str(file) != "-":
        try:
            source = file.open("rb")
        except OSError as error:
            raise InvalidArgument(f"cannot read {file}: {describe(error)}") from None
        with source:
            yield source
    elif sys.stdin is None:
        raise InvalidArgument("there is nothing to send: give TEXT or standard input")
    else:
        if sys.stdin.isatty():
            note(prompt)
        yield sys.stdin.buffer


def _read_whole(file: Path | None) -> bytes:
    payload = bytearray()
    with _opened(file, "Type the message, then press Ctrl-D.") as source:
        # One large read would miss a Ctrl-C that comes together with some input.
        while len(payload) <= limits.MAX_PAYLOAD and (part := os.read(source.fileno(), limits.MIB)):
            payload += part
    if len(payload) > limits.MAX_PAYLOAD:
        limit = limits.MAX_PAYLOAD // limits.MIB
        name = file if file and str(file) != "-" else "standard input"
        raise PayloadTooLarge(f"{name} is over the payload limit of {limit} MiB")
    return bytes(payload)


def _print_account(dst: str, pipeline: Pipeline, as_json: bool) -> None:
    delivered, unconfirmed, last = pipeline.delivered, pipeline.unconfirmed, pipeline.last_line
    if as_json:
        print_json(
            {"dst": dst, "delivered": delivered, "unconfirmed": unconfirmed, "last_line": last}
        )
        return
    account = f"delivered to {dst}: {delivered} message{'' if delivered == 1 else 's'}"
    if unconfirmed:
        account += f"; unconfirmed lines: {_as_ranges(unconfirmed)}; not sent: all after {last}"
    print_line(account)


def _as_ranges(numbers: list[int]) -> str:
    by_run = groupby(enumerate(numbers), key=lambda pair: pair[1] - pair[0])
    runs = ([number for _, number in run] for _, run in by_run)
    return ", ".join(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs)

import asyncio
import fcntl
import itertools
import os
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import click

from cacd_node import CacdError, Message
from cacd_node.local.client import Client
from cacd_tools.commands.node_options import await_node, state_dir_option, topic_option, with_node
from cacd_tools.output import json_option, note, print_json, print_line
from cacd_tools.records import exact_json, record_of

_DECLINE_TIMEOUT = 2.0  # the asking peer may have gone, and must not hold up the exit


@click.command()
@click.option("-n", "count", type=click.IntRange(min=1), metavar="N", help="Exit after N messages.")
@topic_option
@state_dir_option
@json_option
def recv(count: int | None, topic: str, state_dir: Path | None, as_json: bool) -> None:
    """Print the messages sent to this peer.

    A terminal shows the sender and the escaped text. A pipe or file gets each payload as it was
    sent, ended by a newline; with -n 1 nothing is added, so a file arrives intact. A request is
    printed too, and its sender is told that no reply will come.
    """

    async def receive(node: Client) -> None:
        # Declines run in the background, so that a daemon's restart finds `recv` waiting.
        declining: set[asyncio.Task[None]] = set()
        with _until_output_closes():
            for _ in range(count) if count else itertools.count():
                # Whatever is not printed stays in the daemon's inbox.
                message = await node.recv(topic=topic)
                if as_json:
                    print_json(record_of(message))
                else:
                    _show(message, end_line=count != 1)
                if message.expects_reply:
                    declining.add(task := asyncio.create_task(_decline(message)))
                    task.add_done_callback(declining.discard)
        await asyncio.gather(*declining)

    await_node(state_dir)
    with_node(state_dir, receive)


@contextmanager
def _until_output_closes() -> Iterator[None]:
    """Stops when the pipe closes, so `cacd recv | head -1` takes no second message."""
    output, loop, task = sys.stdout.fileno(), asyncio.get_running_loop(), asyncio.current_task()
    write_only = fcntl.fcntl(output, fcntl.F_GETFL) & os.O_ACCMODE == os.O_WRONLY
    if not (task and write_only and stat.S_ISFIFO(os.fstat(output).st_mode)):
        yield
        return

    # The writing end of a pipe turns readable only when its last reader has gone.
    def on_closed() -> None:
        loop.remove_reader(output)
        task.cancel()

    loop.add_reader(output, on_closed)
    try:
        yield
    except asyncio.CancelledError:
        if loop.remove_reader(output):  # still watching, so this is Ctrl-C
            raise
        task.uncancel()
        raise BrokenPipeError from None
    finally:
        loop.remove_reader(output)


def _show(message: Message, end_line: bool) -> None:
    data = _as_bytes(message.payload)
    if sys.stdout.isatty():
        sender = f"{message.src} (request)" if message.expects_reply else message.src
        print_line(f"{sender}: " + data.decode(errors="backslashreplace").removesuffix("\n"))
        return
    sys.stdout.buffer.write(data + b"\n" if end_line and not data.endswith(b"\n") else data)
    sys.stdout.buffer.flush()
    if message.expects_reply:
        note(f"cacd: that was a request from {message.src}, which gets no reply")


async def _decline(request: Message) -> None:
    """Nobody else can answer the request now, so its caller is spared the timeout."""
    with suppress(CacdError):
        refusal = NotImplementedError("`cacd recv` printed the request, and does not reply")
        await request.fail(refusal, timeout=_DECLINE_TIMEOUT)


def _as_bytes(payload: Any) -> bytes:
    if isinstance(payload, bytes):
        return payload
    if isinstance(payload, str):
        return payload.encode()
    try:
        return (exact_json(payload) or repr(payload)).encode()
    except RecursionError:
        return b"(a value nested too deeply to show; use --json)"

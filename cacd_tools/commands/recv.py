"""cacd recv"""

import asyncio
import base64
import fcntl
import itertools
import json
import os
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import click

from cacd_node.local.client import Client
from cacd_node.wire.framing import pack
from cacd_tools.commands.node_options import await_node, state_dir_option, topic_option, with_node
from cacd_tools.output import json_option, print_json, print_line


@click.command()
@click.option("-n", "count", type=click.IntRange(min=1), metavar="N", help="Exit after N messages.")
@topic_option
@state_dir_option
@json_option
def recv(count: int | None, topic: str, state_dir: Path | None, as_json: bool) -> None:
    """Print the messages sent to this peer.

    A terminal shows the sender and the escaped text. A pipe or file gets each payload as it was
    sent, ended by a newline; with -n 1 nothing is added, so a file arrives intact.
    """

    async def receive(node: Client) -> None:
        with _until_output_closes():
            for _ in range(count) if count else itertools.count():
                # No reading ahead: whatever is not printed stays in the daemon's inbox.
                message = await node.recv(topic=topic)
                if as_json:
                    print_json({"src": message.src, "topic": topic, **_as_json(message.payload)})
                elif sys.stdout.isatty():
                    text = _as_bytes(message.payload).decode(errors="backslashreplace")
                    print_line(f"{message.src}: " + text.removesuffix("\n"))
                else:
                    _write(_as_bytes(message.payload), end_line=count != 1)

    await_node(state_dir)
    with_node(state_dir, receive)


@contextmanager
def _until_output_closes() -> Iterator[None]:
    """Without this, `cacd recv | head -1` would take a second message and have to drop it."""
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


def _write(data: bytes, end_line: bool) -> None:
    sys.stdout.buffer.write(data + b"\n" if end_line and not data.endswith(b"\n") else data)
    sys.stdout.buffer.flush()


def _as_bytes(payload: Any) -> bytes:
    if isinstance(payload, bytes):
        return payload
    if isinstance(payload, str):
        return payload.encode()
    try:
        return (_exact_json(payload) or repr(payload)).encode()
    except RecursionError:
        return b"(a value nested too deeply to show; use --json)"


def _as_json(payload: Any) -> dict[str, Any]:
    """Lossless: `encoding` says how to get the payload back."""
    if isinstance(payload, bytes):
        with suppress(UnicodeDecodeError):
            return {"encoding": "utf-8", "payload": payload.decode()}
        return {"encoding": "base64", "payload": base64.b64encode(payload).decode()}
    if _exact_json(payload):
        return {"encoding": "json", "payload": payload}
    return {"encoding": "msgpack", "payload": base64.b64encode(pack(payload)).decode()}


def _exact_json(payload: Any) -> str | None:
    """None where JSON would lose something, such as bytes, NaN or a number used as a key."""
    with suppress(TypeError, ValueError, RecursionError):
        text = json.dumps(payload, allow_nan=False, ensure_ascii=False)
        if json.loads(text) == payload:
            return text
    return None

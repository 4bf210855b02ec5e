from functools import partial
from pathlib import Path

import click

from cacd_node.errors import ListenError
from cacd_node.local.client import Client
from cacd_tools import tunnel
from cacd_tools.commands.node_options import complete_peer, state_dir_option
from cacd_tools.commands.option_types import NAMES
from cacd_tools.commands.until_stopped import until_stopped
from cacd_tools.output import print_line


@click.command()
@click.argument("port", type=click.IntRange(1, 65535))
@click.option(
    "--allow",
    type=NAMES,
    multiple=True,
    metavar="NAME[,...]",
    shell_complete=complete_peer,
    help="Only these peers may connect.  [default: every member]",
)
@state_dir_option
def expose(port: int, allow: tuple[list[str], ...], state_dir: Path | None) -> None:
    """Let other peers reach a TCP port on this host's loopback.

    They do that with `cacd forward`, for as long as this command runs.
    """
    names = sorted({name for listed in allow for name in listed}) if allow else None

    async def offer(node: Client) -> None:
        handler, topic = partial(tunnel.to_port, port), tunnel.topic_of(port)
        try:
            async with node.listen(handler, topic=topic, allow=names) as listener:
                print_line(f"exposing port {port} to {', '.join(names or ['every member'])}")
                await listener.serve_forever()
        except ListenError as error:
            raise ListenError(f"cannot expose port {port}: {error}") from None

    until_stopped(state_dir, offer)

"""The cacd-node command."""

import asyncio
from typing import Any

from cacd_node.process.folder import default_state_dir
from cacd_node.process.running import run_daemon
from cacd_node.process.systemd import reporting_to_systemd
from cacd_node.runtime.settings import NodeSettings
from cacd_node.runtime.shell import Shell
from cacd_node.runtime.startup import running_peer


async def serve(settings: NodeSettings, stop: asyncio.Event) -> None:
    state_dir = settings.state_dir or default_state_dir("node")
    async with (
        running_peer(settings.model_copy(update={"state_dir": state_dir})) as shell,
        reporting_to_systemd(lambda: _condition(shell)),
    ):
        signalled = asyncio.create_task(stop.wait())
        endings: list[asyncio.Future[Any]] = [signalled, shell.stopped]
        await asyncio.wait(endings, return_when=asyncio.FIRST_COMPLETED)
        signalled.cancel()
    if error := shell.stopped.result():
        raise error


def _condition(shell: Shell) -> tuple[bool, str]:
    cause = shell.waiting_for()
    return shell.ready.done(), f"waiting for {cause}" if cause else f"{shell.name} is ready"


def main() -> None:
    run_daemon("cacd-node", NodeSettings, serve)


if __name__ == "__main__":
    main()

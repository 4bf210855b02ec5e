"""A peer inside the user's process."""

import asyncio
import os
from collections.abc import Iterable, Sequence
from contextlib import AsyncExitStack
from typing import Any

from cacd_node import limits
from cacd_node.api.arguments import deadline_after
from cacd_node.clock import uptime
from cacd_node.errors import JoinTimeout, NodeClosed
from cacd_node.runtime.embedded import Embedded
from cacd_node.runtime.settings import NodeSettings
from cacd_node.runtime.startup import running_peer


class Node(Embedded):
    """Use with `async with`, which returns once the peer can send and be sent to.

    Without `state_dir` the peer is ephemeral: it is forgotten when it leaves. With one, it keeps
    its name and key, and serves the local socket like a daemon.
    """

    def __init__(
        self,
        bootstrap: str | Sequence[str],
        *,
        name: str | None = None,
        token: str | None = None,
        state_dir: str | os.PathLike[str] | None = None,
        listen: str | None = None,
        advertise: str | None = None,
        http: str | None = None,
        zone: str | None = None,
        relay: bool = True,
        tags: Iterable[str] | None = None,
        queue_quota: int | None = None,
        join_timeout: float | None = limits.JOIN_TIMEOUT,
    ) -> None:
        super().__init__()
        self._settings = NodeSettings.of(
            bootstrap=bootstrap,
            name=name,
            token=token,
            state_dir=state_dir,
            listen=listen,
            advertise=advertise,
            http=http,
            zone=zone,
            relay=relay,
            tags=tags,
            queue_quota=queue_quota,
        )
        deadline_after(join_timeout)
        self._join_timeout = join_timeout
        self._running: AsyncExitStack | None = None

    async def _start(self) -> None:
        if self._running:
            raise RuntimeError("this Node has been entered already")
        began = uptime()
        async with AsyncExitStack() as stack:
            shell = await stack.enter_async_context(running_peer(self._settings))
            outcomes: list[asyncio.Future[Any]] = [shell.ready, shell.stopped]
            await asyncio.wait(
                outcomes, timeout=self._join_timeout, return_when=asyncio.FIRST_COMPLETED
            )
            if shell.stopped.done():
                raise shell.stopped.result() or NodeClosed("the peer has stopped")
            # A new epoch may have replaced the peer's links since it became ready.
            if not shell.ready.done() and (cause := shell.waiting_for()):
                raise JoinTimeout(f"still waiting after {uptime() - began:.0f} s for {cause}")
            self._backend, self._running = shell, stack.pop_all()

    async def _stop(self) -> None:
        running, self._running = self._running, None
        if running:
            await running.aclose()

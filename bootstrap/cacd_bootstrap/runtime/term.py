"""One term as the leader: from loading the state until the process stops or is deposed."""

import asyncio
import logging
import secrets
import socket
from collections.abc import Callable, Coroutine
from contextlib import suppress
from dataclasses import dataclass
from random import SystemRandom
from time import monotonic
from typing import Any, NoReturn

from cacd_bootstrap import limits
from cacd_bootstrap.core.backlog import finish
from cacd_bootstrap.core.coordinator import Config, Coordinator
from cacd_bootstrap.runtime.leadership import Leadership
from cacd_bootstrap.runtime.planner import Planner
from cacd_bootstrap.runtime.server import Server, wall_clock
from cacd_bootstrap.store.protocol import Damaged, Store
from cacd_node.errors import StateError
from cacd_node.limits import ACCEPT_RETRY
from cacd_node.trust.certificates import COORDINATOR_NAME, shown
from cacd_node.trust.identity import SEED_BYTES
from cacd_node.trust.tls import coordinator_context

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TermContext:
    """These parts of the process outlast a term."""

    leadership: Leadership
    config: Config
    planner: Planner
    listener: socket.socket
    announce: Callable[[], object]  # tells the operator that the process is up
    stop: asyncio.Event

    async def turn_peers_away(self) -> NoReturn:
        """The port stays bound, so that it is still ours when we lead."""
        loop, listener = asyncio.get_running_loop(), self.listener
        listener.setblocking(False)
        while True:
            try:
                accepted, _ = await loop.sock_accept(listener)
            except ConnectionAbortedError:
                continue
            except OSError:
                await asyncio.sleep(ACCEPT_RETRY)
            else:
                accepted.close()
                await asyncio.sleep(0)

    def wait_for(self, reason: str, *, healthy: bool) -> None:
        leadership = self.leadership
        if reason != leadership.reason:
            log.log(logging.INFO if healthy else logging.WARNING, "waiting for %s", reason)
        leadership.reason, leadership.standing_by = reason, healthy
        self.announce()

    async def pause(self) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(limits.CAMPAIGN_INTERVAL):
                await self.stop.wait()


async def lead(context: TermContext, store: Store) -> None:
    core = await asyncio.to_thread(_resume, store, context.config)  # a lease is renewed meanwhile
    server = Server(core, store, context.planner)

    async def serve() -> None:
        await server.committed()
        context.leadership.server = server
        log.info("the fingerprint of this overlay is %s", shown(core.authority.fingerprint))
        try:
            context.announce()
            await context.stop.wait()
            finish(core.matrix.save())
            await server.committed()
        finally:
            context.leadership.server = None

    # Peers pin the authority, not this key, so it need not outlive the term.
    identity = core.authority.identity(
        COORDINATOR_NAME, secrets.token_bytes(SEED_BYTES), wall_clock()
    )
    await until_first_ends(server.run(context.listener, coordinator_context(identity)), serve())


async def until_first_ends(*jobs: Coroutine[Any, Any, None]) -> None:
    """If several fail, the error is that of the one listed first."""
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    for task in tasks:
        with suppress(asyncio.CancelledError):
            task.result()


def _resume(store: Store, config: Config) -> Coordinator:
    stored = store.load()
    try:
        return Coordinator(stored, config, SystemRandom(), monotonic(), wall_clock())
    except StateError as error:
        raise Damaged(f"{store} is damaged ({error}); restore it from a backup") from None

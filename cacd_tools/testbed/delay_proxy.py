"""A TCP relay in front of each peer, to delay and cut links without root or the peers' help."""

import asyncio
import random
from collections import deque
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial

from cacd_node.limits import KIB
from cacd_node.wire.names import Address
from cacd_tools.testbed.loopback import HOST
from cacd_tools.testbed.tasks import all_of

READ_SIZE = 64 * KIB  # the next read waits until the other end has room for this one
TIMER_SLACK = 0.002  # timers that are due in the same millisecond fire in any order


class _Connection:
    """One relayed connection. Once cut it is a black hole: neither bytes nor a close get across."""

    def __init__(self, delay: float) -> None:
        self.is_cut = False
        self._delay = delay
        self._delayed: deque[tuple[asyncio.StreamWriter, bytes]] = deque()

    async def forward(self, source: asyncio.StreamReader, sink: asyncio.StreamWriter) -> None:
        with suppress(OSError):
            while data := await source.read(READ_SIZE):
                if self.is_cut:
                    continue
                if sink.is_closing():
                    break
                if self._delay:
                    self._delayed.append((sink, data))
                    asyncio.get_running_loop().call_later(self._delay, self._release)
                else:
                    sink.write(data)
                await sink.drain()
        if self._delay:
            await asyncio.sleep(self._delay + TIMER_SLACK)  # a close must not overtake the data
        if not self.is_cut:
            sink.close()

    def _release(self) -> None:
        """The oldest data goes first, because timers that are due together fire in any order."""
        sink, data = self._delayed.popleft()
        if not sink.is_closing():
            sink.write(data)


class DelayProxy:
    def __init__(self, delay: float | Callable[[str, str], float] = 0) -> None:
        """`delay` is the seconds each way, or gives them for a caller's host and a peer."""
        self.has_uniform_delay = not callable(delay) and delay > 0
        self._delay = delay if callable(delay) else lambda *_: delay
        self._servers: list[asyncio.Server] = []
        self._targets: dict[str, asyncio.Future[Address]] = {}
        self._connections: list[_Connection] = []
        self._tasks: set[asyncio.Task[None]] = set()

    async def open(self, name: str) -> str:
        """The address for `name` to advertise. Callers wait until `set_target`."""
        self._targets[name] = asyncio.get_running_loop().create_future()
        server = await asyncio.start_server(partial(self._accepted, name), HOST, 0)
        self._servers.append(server)
        return f"{HOST}:{server.sockets[0].getsockname()[1]}"

    def set_target(self, name: str, listening_at: str) -> None:
        self._targets[name].set_result(Address.parse(listening_at, 0))

    def cut(self, fraction: float) -> int:
        """Cuts that share of the open connections, at least one, and returns how many."""
        whole = [connection for connection in self._connections if not connection.is_cut]
        chosen = random.sample(whole, min(len(whole), max(1, round(fraction * len(whole)))))
        for connection in chosen:
            connection.is_cut = True
        return len(chosen)

    async def aclose(self) -> None:
        for server in self._servers:
            server.close()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _accepted(
        self, name: str, from_caller: asyncio.StreamReader, to_caller: asyncio.StreamWriter
    ) -> None:
        task = asyncio.create_task(self._relay(name, from_caller, to_caller))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        task.add_done_callback(lambda _: to_caller.close())

    async def _relay(
        self, name: str, from_caller: asyncio.StreamReader, to_caller: asyncio.StreamWriter
    ) -> None:
        # A peer that turned its first caller away would be taken for one behind NAT.
        target = await asyncio.shield(self._targets[name])
        try:
            from_peer, to_peer = await asyncio.open_connection(*target)
        except OSError:
            return
        caller, *_ = to_caller.get_extra_info("peername") or [HOST]
        self._connections.append(connection := _Connection(self._delay(caller, name)))
        with closing(to_peer):
            await all_of(
                connection.forward(from_caller, to_peer), connection.forward(from_peer, to_caller)
            )
        self._connections.remove(connection)

"""Accepts TLS connections. asyncio's own server sets no limit on unfinished handshakes."""

import asyncio
import logging
import socket
import ssl
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import suppress
from time import monotonic
from typing import NoReturn

from cacd_node import limits
from cacd_node.forking import uninherited
from cacd_node.wire.stream import describe

log = logging.getLogger("cacd.node")


async def accept_forever(
    listener: socket.socket,
    context: Callable[[], ssl.SSLContext],
    protocol: Callable[[], asyncio.BaseProtocol],
    most_handshakes: int,
    counters: Counter[str],
    pause: Callable[[Iterable[float]], Awaitable[object]] = lambda _: asyncio.sleep(0),
) -> NoReturn:
    """Past `most_handshakes` the oldest is closed, so idle strangers hold no place for long.

    After each batch it awaits `pause`, which sees when the unfinished handshakes began. Further
    connections wait in the kernel meanwhile.
    """
    loop = asyncio.get_running_loop()
    handshakes: dict[asyncio.Task[None], float] = {}  # oldest first

    async def shake_hands(accepted: socket.socket) -> None:
        with suppress(OSError):  # macOS refuses it on a connection that was already reset
            accepted.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        try:
            await loop.connect_accepted_socket(
                protocol, accepted, ssl=context(), ssl_handshake_timeout=limits.CONNECT_TIMEOUT
            )
        except Exception as error:  # Nothing that a stranger does may end the listener.
            counters["refused_handshakes"] += 1
            log.debug("a TLS handshake failed: %s", describe(error))

    listener.setblocking(False)
    async with asyncio.TaskGroup() as group:
        while True:
            try:
                first, _ = await loop.sock_accept(listener)
            except ConnectionAbortedError:
                continue
            except OSError as error:
                log.warning("cannot accept a connection: %s", describe(error))
                await asyncio.sleep(limits.ACCEPT_RETRY)
                continue
            # On a busy loop, one for each turn would let the others time out in the queue.
            for accepted in (
                first,
                *_waiting_at(listener, min(limits.ACCEPT_BATCH, most_handshakes) - 1),
            ):
                if len(handshakes) >= most_handshakes:
                    oldest = next(iter(handshakes))
                    del handshakes[oldest]
                    oldest.cancel()
                    counters["refused_handshakes"] += 1
                handshake = group.create_task(shake_hands(uninherited(accepted)))
                handshakes[handshake] = monotonic()
                handshake.add_done_callback(lambda done: handshakes.pop(done, None))
            # The tasks take over the sockets, and a flood of connections starves no member.
            await pause(handshakes.values())


def _waiting_at(listener: socket.socket, most: int) -> Iterator[socket.socket]:
    """An error that lasts comes again at the next wait, which reports it."""
    with suppress(OSError):
        for _ in range(most):
            accepted, _address = listener.accept()
            accepted.setblocking(False)
            yield accepted

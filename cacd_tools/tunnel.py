"""TCP connections over streams: the two halves of port forwarding.

The forwarding half sends one byte before the other connects to its port. So a stream that ends
without it asks only whether the port is exposed, and the server there sees nothing.
"""

import asyncio
import socket
import struct
from contextlib import suppress
from typing import cast

from cacd_node import CacdError, StreamRefused, limits
from cacd_node.api.streams import Stream, StreamTransport
from cacd_node.local.client import Client
from cacd_node.wire.stream import describe
from cacd_tools.output import note

_CONNECT = b"\x01"
_READ = 4 * limits.STREAM_PIECE


def topic_of(port: int) -> str:
    return f"tcp/{port}"


async def check_exposed(node: Client, dst: str, port: int) -> None:
    _, writer = await _open(node, dst, port)
    writer.close()
    await writer.wait_closed()


async def to_peer(
    node: Client, dst: str, port: int, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> None:
    """Take a local TCP connection to `port` at `dst`."""
    try:
        stream = await _open(node, dst, port)
    except BaseException as error:
        _reset(writer)
        if not isinstance(error, CacdError):
            raise
        note(f"cacd: {error}")
    else:
        stream[1].write(_CONNECT)
        await _splice((reader, writer), stream)


async def to_port(port: int, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    """Take a stream to `port` on this host's loopback."""
    if await reader.read(1) != _CONNECT:
        return
    try:
        try:
            tcp = await asyncio.open_connection("127.0.0.1", port, limit=_READ)
        except ConnectionRefusedError as refusal:
            try:
                tcp = await asyncio.open_connection("::1", port, limit=_READ)
            except OSError:
                raise refusal from None
    except OSError as error:
        cause = f"cannot connect to port {port}: {describe(error)}"
        note(f"cacd: {cause}, for {writer.get_extra_info('peername')}")
        cast(StreamTransport, writer.transport).abort(cause)
    else:
        await _splice(tcp, (reader, writer))


async def _open(node: Client, dst: str, port: int) -> Stream:
    try:
        return await node.open_stream(dst, topic=topic_of(port))
    except StreamRefused as error:
        raise StreamRefused(f"port {port} of {dst} is not exposed to this peer ({error})") from None


async def _splice(tcp: Stream, stream: Stream) -> None:
    """A failure on either side resets the other, so that no cut transfer passes for a whole one."""
    end = cast(StreamTransport, stream[1].transport)
    inbound = asyncio.create_task(_copy(stream[0], tcp[1]))
    outbound = asyncio.create_task(_copy(tcp[0], stream[1]))
    over = asyncio.create_task(end.over.wait())
    tasks = [inbound, outbound, over]
    try:
        # The other end's last bytes are still delivered after it has stopped reading ours.
        await asyncio.wait([inbound, outbound], return_when=asyncio.FIRST_COMPLETED)
        if outbound.done() and not end.over.is_set():
            outbound.result()
        await inbound
        await asyncio.wait([outbound, over], return_when=asyncio.FIRST_COMPLETED)
        if not end.over.is_set():
            outbound.result()
    except BaseException as error:
        _reset(tcp[1])
        end.abort(f"its TCP connection ended: {describe(error)}")
        if isinstance(error, CacdError):
            note(f"cacd: {error}")
        elif not isinstance(error, OSError):
            raise
    else:
        tcp[1].close()
        stream[1].close()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


async def _copy(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    while data := await reader.read(_READ):
        writer.write(data)
        await writer.drain()
    writer.write_eof()


def _reset(tcp: asyncio.StreamWriter) -> None:
    with suppress(OSError):
        linger_not = struct.pack("ii", 1, 0)
        tcp.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger_not)
    tcp.transport.abort()

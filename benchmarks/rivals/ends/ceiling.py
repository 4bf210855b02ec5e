"""ROLE PORT TLS_FOLDER. The most that Python can do: a relay that copies TLS bytes, and no more.

The ends put a length before each message. Nothing is routed, sealed or acknowledged.
"""

import asyncio
import sys
from typing import cast

import uvloop

from benchmarks.rivals.ends.orders import obey, tell
from benchmarks.rivals.ends.tls import context

_BATCH_BYTES = 64 * 1024


_buffer = memoryview(bytearray(256 * 1024))


class Reader(asyncio.BufferedProtocol):
    def get_buffer(self, sizehint: int) -> memoryview:
        return _buffer


class Side(Reader):
    """Of the relay. The first two connections are joined."""

    def __init__(self, sides: list["Side"]) -> None:
        self._sides = sides

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self._sides.append(self)
        if len(self._sides) == 2:
            self.other, self._sides[0].other = self._sides[0], self
        self.transport.write(bytes(4))  # so that an end knows that it has been counted

    def buffer_updated(self, nbytes: int) -> None:
        self.other.transport.write(bytes(_buffer[:nbytes]))

    def pause_writing(self) -> None:
        self.other.transport.pause_reading()

    def resume_writing(self) -> None:
        self.other.transport.resume_reading()


class Framer(Reader):
    def __init__(self) -> None:
        self._rest = b""
        self._messages: list[bytes] = []
        self._arrived, self._writable = asyncio.Event(), asyncio.Event()
        self._writable.set()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def buffer_updated(self, nbytes: int) -> None:
        data, start = self._rest + _buffer[:nbytes], 0
        while (end := start + 4 + int.from_bytes(data[start : start + 4])) <= len(data):
            self._messages.append(data[start + 4 : end])
            start = end
        self._rest = data[start:]
        self._arrived.set()

    def pause_writing(self) -> None:
        self._writable.clear()

    def resume_writing(self) -> None:
        self._writable.set()

    async def take(self) -> list[bytes]:
        while not self._messages:
            self._arrived.clear()
            await self._arrived.wait()
        messages, self._messages = self._messages, []
        return messages

    async def flood(self, count: int, payload: bytes) -> None:
        batch = max(1, _BATCH_BYTES // len(payload))
        for done in range(0, count, batch):
            frames = [_framed(payload) for _ in range(min(batch, count - done))]
            self._transport.write(b"".join(frames))
            await asyncio.sleep(0)
            await self._writable.wait()

    async def drain(self, count: int) -> int:
        size = 0
        while count:
            messages = await self.take()
            count, size = count - len(messages), size + sum(map(len, messages))
        return size

    async def ask(self, payload: bytes) -> bytes:
        self._transport.write(_framed(payload))
        return (await self.take())[0]

    async def answer(self, count: int) -> None:
        for _ in range(count):
            self._transport.write(_framed((await self.take())[0]))


def _framed(payload: bytes) -> bytes:
    return len(payload).to_bytes(4) + payload


async def main(role: str, port: str, folder: str) -> None:
    loop, tls = asyncio.get_running_loop(), context(folder, server=role == "relay")
    if role == "relay":
        sides: list[Side] = []
        server = await loop.create_server(lambda: Side(sides), "127.0.0.1", int(port), ssl=tls)
        tell(server.sockets[0].getsockname()[1])
        await server.serve_forever()
    _, end = await loop.create_connection(Framer, "127.0.0.1", int(port), ssl=tls)
    await end.take()
    await obey(end, asyncio.to_thread)


if __name__ == "__main__":
    uvloop.run(main(*sys.argv[1:]))

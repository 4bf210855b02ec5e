"""A client of the local socket that knows only docs/local-socket.md, and its fixtures."""

import asyncio
import socket
from contextlib import ExitStack

import pytest
from msgpack import packb, unpackb

from cacd_node import connect
from tests.tools.running import PATIENCE


class Bare:
    """Knows only what the page says."""

    def __init__(self, daemon):
        self.daemon = daemon
        self.loop = asyncio.get_running_loop()

    async def write(self, body):
        await self.loop.sock_sendall(self.daemon, len(body).to_bytes(4, "big") + body)

    async def say(self, *items):
        await self.write(packb(items))

    async def read(self, size):
        data = bytearray()
        while len(data) < size:
            async with asyncio.timeout(PATIENCE):
                more = await self.loop.sock_recv(self.daemon, size - len(data))
            if not more:
                raise ConnectionResetError
            data += more
        return data

    async def hear(self):
        """None for an empty frame."""
        body = await self.read(int.from_bytes(await self.read(4), "big"))
        return unpackb(body) if body else None

    async def ask(self, operation, call, *arguments):
        await self.say(operation, call, *arguments)
        return await self.ok(call)

    async def ok(self, call):
        answer = await self.hear()
        assert answer[:2] == ["ok", call], answer
        return answer[2]

    async def error(self, call):
        """Its kind."""
        word, number, kind, text = await self.hear()
        assert (word, number, type(text)) == ("error", call, str)
        return kind

    async def nothing_more(self):
        """Also shows that the daemon has read all that came before."""
        await self.write(b"")
        assert await self.hear() is None

    async def word(self, number):
        """The stream's next word, apart from credit."""
        while True:
            frame = await self.hear()
            assert frame[1] == number
            if frame[0] == "error":
                return frame[2:]
            assert frame[0] == "stream"
            if frame[2] != "credit":
                return frame[2:]


@pytest.fixture
def dial():
    with ExitStack() as stack:

        def dial(folder):
            daemon = stack.enter_context(socket.socket(socket.AF_UNIX))
            daemon.connect(str(folder / "node.sock"))
            daemon.setblocking(False)
            return Bare(daemon)

        yield dial


@pytest.fixture
def new_alice(dial, overlay):
    async def new_alice():
        client = dial(overlay.alice)
        assert await client.hear() == ["hello", 1, "alice"]
        return client

    return new_alice


@pytest.fixture
async def alice(new_alice):
    return await new_alice()


@pytest.fixture
async def bob(overlay):
    async with connect(overlay.bob) as client:
        yield client


@pytest.fixture
def topic(request):
    return request.node.name[:200]


def framed(*frames):
    return b"".join(len(body).to_bytes(4, "big") + body for body in map(packb, frames))

"""ROLE PORT TLS_FOLDER. Core NATS, with callbacks, on uvloop, and with room to drop nothing."""

import asyncio
import sys

import nats
import uvloop
from nats.aio.client import Client
from nats.aio.msg import Msg

from benchmarks.rivals.ends.orders import obey
from benchmarks.rivals.ends.tls import context


class Subscriber:
    def __init__(self, client: Client) -> None:
        self._client = client
        self._missing = self._size = 0
        self._complete = asyncio.Event()

    async def flood(self, count: int, payload: bytes) -> None:
        client = self._client
        for _ in range(count):
            await client.publish("flood", payload)
        await client.flush(60)

    async def count(self, message: Msg) -> None:
        self._size += len(message.data)
        self._missing -= 1
        if not self._missing:
            self._complete.set()

    async def drain(self, count: int) -> int:
        self._missing += count
        self._complete.clear()
        if self._missing:
            await self._complete.wait()
        size, self._size = self._size, 0
        return size

    async def ask(self, payload: bytes) -> bytes:
        return (await self._client.request("echo", payload, timeout=30)).data

    async def answer(self, count: int) -> None:
        pass


async def echo(message: Msg) -> None:
    await message.respond(message.data)


async def main(role: str, port: str, folder: str) -> None:
    tls = context(folder, server=False)
    client = await nats.connect(f"tls://127.0.0.1:{port}", tls=tls, no_echo=True)
    end = Subscriber(client)
    if role == "receiver":
        await client.subscribe("flood", cb=end.count, pending_msgs_limit=0, pending_bytes_limit=0)
        await client.subscribe("echo", cb=echo)
        await client.flush()
    await obey(end, asyncio.to_thread)
    await client.close()


if __name__ == "__main__":
    uvloop.run(main(*sys.argv[1:]))

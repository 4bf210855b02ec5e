import asyncio
from contextlib import asynccontextmanager


@asynccontextmanager
async def running(work):
    """In the background, until the block ends. It must not end by itself."""
    task = asyncio.create_task(work)
    try:
        yield task
    finally:
        task.cancel()
        await asyncio.wait([task])
    assert task.cancelled(), task.exception()


async def echo(reader, writer):
    while data := await reader.read(1 << 20):
        writer.write(data)
        await writer.drain()


async def entries(peer, table):
    return (await peer.status())["tables"][table]

"""Small requests while a bulk stream runs between the same two daemons, through a relay.

One program writes the stream and makes the requests, so they share every socket on the way.
"""

import argparse
import asyncio
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from time import monotonic

import numpy as np

from benchmarks.rivals import contenders
from cacd_node import connect
from cacd_node.limits import MIB
from cacd_node.local.client import Client
from cacd_node.process.running import run

PAUSE = 0.005


async def _ask(node: Client, duration: float) -> str:
    trips, end = [], monotonic() + duration
    while (began := monotonic()) < end:
        await node.request("receiver", bytes(100), topic="echo")
        trips.append(1e3 * (monotonic() - began))
        await asyncio.sleep(PAUSE)
    median, tail, worst = np.percentile(trips, [50, 99, 100])
    return f"{len(trips):,} requests: median {median:.1f} ms, 99% {tail:.1f}, longest {worst:.0f}"


async def measure(folder: Path, duration: float) -> None:
    received = 0

    async def swallow(reader: asyncio.StreamReader, _: asyncio.StreamWriter) -> None:
        nonlocal received
        while data := await reader.read(MIB):
            received += len(data)

    async with (
        connect(folder / "sender") as sender,
        connect(folder / "receiver") as receiver,
        receiver.listen(swallow),
    ):
        print("idle:", await _ask(sender, duration / 4))
        _, writer = await sender.open_stream("receiver")
        asking = asyncio.create_task(_ask(sender, duration))
        while not asking.done():
            writer.write(bytes(MIB))
            await writer.drain()
        print(f"beside {received / duration / 1e6:.0f} MB/s:", asking.result())
        writer.close()
        await writer.wait_closed()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--duration", type=float, default=20)
    duration = parser.parse_args().duration
    with TemporaryDirectory() as folder, ExitStack() as stack:
        contenders.cacd(stack, Path(folder), daemons=True)
        run(measure(Path(folder), duration))


if __name__ == "__main__":
    main()

"""How soon a server answers in time again after an overload, between two daemons and a relay."""

import argparse
import asyncio
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from time import monotonic

from benchmarks.rivals import contenders
from cacd_node import DeliveryTimeout, Message, connect
from cacd_node.process.running import run

CAPACITY, OVERLOAD, NORMAL = 10, 50, 5  # requests a second
SPAN = 5  # seconds of overload, and then of normal load


async def measure(folder: Path, timeout: float) -> None:
    async def work(_: Message) -> None:
        await asyncio.sleep(1 / CAPACITY)

    async def is_answered(at: float) -> bool:
        await asyncio.sleep(began + at - monotonic())
        try:
            await sender.request("receiver", None, timeout=timeout)
        except DeliveryTimeout:
            return False
        return True

    async with connect(folder / "sender") as sender, connect(folder / "receiver") as receiver:
        serving = asyncio.create_task(receiver.serve(work, concurrency=1))
        await sender.request("receiver", None)
        times = [count / OVERLOAD for count in range(SPAN * OVERLOAD)]
        times += [SPAN + count / NORMAL for count in range(SPAN * NORMAL)]
        began = monotonic()
        answered = await asyncio.gather(*map(is_answered, times))
        serving.cancel()
        skipped = (await receiver.status())["counters"].get("requests_skipped", 0)
    last = max(at for at, ok in zip(times, answered, strict=True) if not ok)
    print(f"{answered.count(False)} of {len(times)} timed out, and {skipped} were skipped")
    print(f"all that were made from {max(0, last + 1 / NORMAL - SPAN):.1f} s after it were in time")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--timeout", type=float, default=1)
    timeout = parser.parse_args().timeout
    with TemporaryDirectory() as folder, ExitStack() as stack:
        contenders.cacd(stack, Path(folder), daemons=True)
        run(measure(Path(folder), timeout))


if __name__ == "__main__":
    main()

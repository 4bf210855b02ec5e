"""What peers cost when nobody sends anything, and how soon one more is ready."""

import argparse
import asyncio
from statistics import median
from time import monotonic

import psutil

from benchmarks.rig import overlay, processor_time
from cacd_node.limits import MIB
from cacd_node.process.running import run

LATECOMERS = 7
QUIET = 5.0


async def measure(peers: int, duration: float) -> None:
    async with overlay([f"p{number}" for number in range(peers)]) as cluster:
        await asyncio.sleep(QUIET)
        before = processor_time(cluster)
        await asyncio.sleep(duration)
        share = (processor_time(cluster) - before) / duration
        memory = [psutil.Process(cluster.pid(name)).memory_info().rss for name in cluster.nodes]
        print(f"{peers} idle peers use {share:.1%} of a core")
        print(f"one holds {median(memory) / MIB:.1f} MiB, and at most {max(memory) / MIB:.1f}")
        starts = []
        for number in range(LATECOMERS):
            # Half of them have the lower name of each link, and so dial first.
            name, began = f"{'az'[number % 2]}{number}", monotonic()
            await cluster.start_peers([name])
            while not (await cluster.nodes[name].status())["ready"]:  # noqa: ASYNC110
                await asyncio.sleep(0.01)
            starts.append(monotonic() - began)
            await cluster.settle()
        print(
            f"one more is ready {median(starts):.2f} s after its start, at most {max(starts):.2f}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", type=int, default=50)
    parser.add_argument("--duration", type=float, default=20)
    run(measure(**vars(parser.parse_args())))


if __name__ == "__main__":
    main()

"""Readers of one topic share its messages. Each program uses the daemon in CACD_STATE_DIR.

python work_queue.py work               # at bob, as often as you like
python work_queue.py submit bob a b c   # anywhere
"""

import asyncio
import sys

from cacd_node import connect


async def work() -> None:
    async with connect() as node:
        while True:
            # A job goes to one worker, and is lost if that dies. To learn of that, use requests.
            job = await node.recv(topic="jobs")
            print(f"{job.payload}, for {job.src}", flush=True)


async def submit(workshop: str, jobs: list[str]) -> None:
    async with connect() as node:
        for job in jobs:
            await node.post(workshop, job, topic="jobs")  # unlike send, it waits for no round trip
        await node.flush()  # raises if any of them failed
        print(f"{workshop} has {len(jobs)} jobs")


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["work"]:
            asyncio.run(work())
        case ["submit", workshop, *jobs]:
            asyncio.run(submit(workshop, jobs))
        case _:
            sys.exit(__doc__)

"""Two peers in one process, and a message between them. It needs only a coordinator.

CACD_TOKEN=$(cacd token create) python hello.py localhost:7400
"""

import asyncio
import os
import sys

from cacd_node import Node


async def main(coordinator: str) -> None:
    token = os.environ["CACD_TOKEN"]
    # With no state folder, each name is free again when its block ends.
    async with (
        Node(coordinator, name="romeo", token=token) as romeo,
        Node(coordinator, name="juliet", token=token) as juliet,
    ):
        await romeo.send("juliet", {"greeting": "hello"})
        message = await juliet.recv()
        print(f"{message.src} says {message.payload['greeting']}")


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1]))

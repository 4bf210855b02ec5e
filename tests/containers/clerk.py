"""Runs in a replica. Sends numbered messages to the peers named, and prints what becomes of each.

Most go to the farthest of them, which is a demand to learn. The rest keep the relays busy.
A line on standard input stops the sending, and the end of the input stops the reading too.
"""

import asyncio
import json
import random
import sys
import time
from contextlib import suppress
from itertools import count

from cacd_node import DaemonUnavailable, DeliveryError, NodeClosed, connect

TOPIC = "ledger"
TOTAL_RATE = 50  # messages a second from all clerks, so that many replicas fit on two cores
TO_FAVOURITE = 0.75
SCALED_AWAY = (DaemonUnavailable, NodeClosed)


def record(event, **fields):
    print(json.dumps({"event": event, **fields}), flush=True)


async def send(node, names, told_to_stop):
    others = [name for name in names if name != node.id]
    sample = random.sample(others, min(len(others), 8))
    hops = {name: len((await node.trace(name)).path) - 1 for name in sample}
    favourite = max(sample, key=hops.get)
    record("began", hops=hops[favourite])
    for number in count(time.time_ns()):  # above those of an earlier replica of this name
        if told_to_stop.done():
            break
        dst = favourite if random.random() < TO_FAVOURITE else random.choice(others)
        try:
            receipt = await node.send(dst, number, topic=TOPIC)
        except DeliveryError as error:
            record("failed", src=node.id, dst=dst, error=repr(error))
            favourite = random.choice(others) if dst == favourite else favourite
        else:
            fields = {"hops": receipt.hops, "favourite": dst == favourite}
            record("acknowledged", src=node.id, dst=dst, number=number, **fields)
        await asyncio.wait([told_to_stop], timeout=len(names) / TOTAL_RATE)
    record("stopped")


async def receive(node):
    with suppress(*SCALED_AWAY):
        while True:
            message = await node.recv(topic=TOPIC)
            record("received", src=message.src, dst=node.id, number=message.payload)


async def main(names):
    orders = asyncio.StreamReader()
    protocol = asyncio.StreamReaderProtocol(orders)
    await asyncio.get_running_loop().connect_read_pipe(lambda: protocol, sys.stdin)
    async with connect() as node:
        receiving = asyncio.create_task(receive(node))
        await send(node, names, asyncio.create_task(orders.readline()))
        await orders.read()
        while (await node.status())["unread"]:  # noqa: ASYNC110
            await asyncio.sleep(0.05)
        receiving.cancel()


if __name__ == "__main__":
    with suppress(*SCALED_AWAY):
        asyncio.run(main(sys.argv[1:]))

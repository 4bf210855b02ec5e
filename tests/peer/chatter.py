"""Steady numbered traffic between real peers, and the check that all of it arrived."""

import asyncio
from collections import defaultdict
from contextlib import asynccontextmanager
from random import Random

from tests.peer.cluster import until

MOST_UNREAD = 20  # per pair; on a loaded host, talkers would leave the listeners ever further back


def random_pairs(nodes, partners):
    rng = Random(0)
    return [
        (src, dst)
        for src in nodes
        for dst in rng.sample([each for each in nodes if each is not src], partners)
    ]


class Chatter:
    def __init__(self, pairs):
        self.sent = dict.fromkeys(pairs, 0)
        self.received = defaultdict(list)
        self.stopping = False

    async def flows(self, more=3):
        """Until every pair has delivered a few more."""
        goal = {(src.id, dst.id): count + more for (src, dst), count in self.sent.items()}
        await until(lambda: all(len(self.received[pair]) >= goal[pair] for pair in goal))

    async def talk(self, src):
        while not self.stopping:
            for pair in [pair for pair in self.sent if pair[0] is src]:
                if self.sent[pair] - len(self.received[src.id, pair[1].id]) < MOST_UNREAD:
                    await src.post(pair[1].id, self.sent[pair], topic="chatter")
                    self.sent[pair] += 1
            await asyncio.sleep(0.05)
        await src.flush()

    async def listen(self, dst):
        while True:
            message = await dst.recv(topic="chatter")
            self.received[message.src, dst.id].append(message.payload)


@asynccontextmanager
async def chatter(nodes, partners=2, pairs=None):
    """Leaving it asserts that every message arrived once and in order."""
    traffic = Chatter(pairs or random_pairs(nodes, partners))
    async with asyncio.TaskGroup() as group:
        listeners = [group.create_task(traffic.listen(node)) for node in nodes]
        talkers = [group.create_task(traffic.talk(node)) for node in nodes]
        await traffic.flows()
        yield traffic
        await traffic.flows()
        traffic.stopping = True
        await asyncio.gather(*talkers)
        await until(lambda: sum(map(len, traffic.received.values())) >= sum(traffic.sent.values()))
        for listener in listeners:
            listener.cancel()
    expected = {(src.id, dst.id): list(range(count)) for (src, dst), count in traffic.sent.items()}
    assert traffic.received == expected

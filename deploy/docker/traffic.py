"""Light, skewed traffic from this container's peer, so that the overlay has a demand to learn."""

import asyncio
import math
import os
import random
import sys
from contextlib import suppress
from hashlib import sha256

from join_volume import MEMBERS, read_words

from cacd_node import CacdError, DaemonUnavailable, DeliveryError, connect

TOPIC = "demo-traffic"
MAX_RATE = 100  # messages a second; `cacd testbed` is the tool for load
PARTNER_WEIGHTS = (8, 4, 2, 1)
SEND_TIMEOUT = 5.0  # a partner that has gone holds up the others for this long
MEMBERS_POLL = 2.0
START_POLL = 0.5


def parse_rate(text: str) -> float:
    with suppress(ValueError):
        if 0 <= float(text) <= MAX_RATE:
            return float(text)
    raise ValueError(
        f"TRAFFIC_RATE is {text!r}; give messages a second, from 0 (no traffic) to {MAX_RATE}"
    )


def partners_of(sender: str, members: list[str]) -> list[str]:
    """The favourite comes first. All senders lean towards the same few popular peers.

    This is weighted rendezvous hashing, so a join or a leave changes no other pair.
    """

    def distance(member: str) -> float:
        return -math.log(_fraction(f"{sender} {member}")) * _fraction(member)

    others = (member for member in members if member != sender)
    return sorted(others, key=distance)[: len(PARTNER_WEIGHTS)]


def _fraction(text: str) -> float:
    """In (0, 1], and the same in every container."""
    return (int.from_bytes(sha256(text.encode()).digest()[:4]) + 1) / 2**32


async def talk(rate: float) -> None:
    clock = asyncio.get_running_loop().time
    partners: list[str] = []
    chosen_at = -math.inf
    async with connect() as node:
        while True:
            await asyncio.sleep(random.expovariate(rate))
            if clock() - chosen_at > MEMBERS_POLL and node.id:
                partners, chosen_at = partners_of(node.id, read_words(MEMBERS)), clock()
            if partners:
                [partner] = random.choices(partners, PARTNER_WEIGHTS[: len(partners)])
                with suppress(DeliveryError):  # replicas come and go
                    await node.send(partner, b"hello", topic=TOPIC, timeout=SEND_TIMEOUT)


async def listen() -> None:
    """A full inbox would hold up the senders."""
    async with connect() as node:
        while True:
            await node.recv(topic=TOPIC)


async def await_daemon() -> None:
    while True:
        with suppress(DaemonUnavailable):
            async with connect():
                return
        await asyncio.sleep(START_POLL)


async def run(rate: float) -> None:
    await await_daemon()
    await asyncio.gather(talk(rate), listen())


def main() -> int:
    try:
        rate = parse_rate(os.environ.get("TRAFFIC_RATE", "1"))
    except ValueError as error:
        print(f"traffic.py: {error}", file=sys.stderr)
        return 2
    try:
        if rate:
            asyncio.run(run(rate))
    except CacdError as error:
        print(f"traffic.py: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())

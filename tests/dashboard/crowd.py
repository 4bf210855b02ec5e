"""Members that are no more than a TLS connection to the coordinator, with made-up reports."""

import asyncio
from contextlib import asynccontextmanager
from random import Random

from cacd_node.process.running import allow_many_sockets
from cacd_node.trust.tls import joining_context
from cacd_node.wire import control
from cacd_node.wire.framing import LENGTH
from cacd_node.wire.model import decode
from cacd_node.wire.names import Address
from tests.coordinator.harness import join_message

PULSE_INTERVAL = 2


class Member(asyncio.Protocol):
    """Joins, and from then on ignores what it is told."""

    def __init__(self, name):
        self.name = name
        self.joined = asyncio.Event()
        self._received = b""

    def connection_made(self, transport):
        self.transport = transport

    def data_received(self, data):
        if self.joined.is_set():
            return
        self._received += data
        header, frame = self._received[: LENGTH.size], self._received[LENGTH.size :]
        if frame and (len(frame),) == LENGTH.unpack(header):
            self.send(join_message(decode(control.FROM_COORDINATOR, frame), self.name))
            self.joined.set()

    def send(self, message):
        frame = message.encode()
        if not self.transport.is_closing():
            self.transport.write(LENGTH.pack(len(frame)) + frame)


@asynccontextmanager
async def crowd(coordinator, names):
    """The earlier a name, the more it sends and receives. Relay loads never stop changing."""
    allow_many_sockets()
    address, tls = Address.parse(coordinator.endpoints["listen"], 0), joining_context()
    members, rng = {}, Random(0)
    weights = [1 / rank for rank in range(1, len(names) + 1)]

    async def keep_reporting():
        while True:
            await asyncio.sleep(PULSE_INTERVAL)
            for member, weight in zip(list(members.values()), weights, strict=False):
                sent = dict.fromkeys(rng.choices(names, weights, k=5), 20 * weight)
                member.send(control.Pulse(linked=[]))
                member.send(
                    control.Report(sent=sent, delivered=4, hops=10, relayed=rng.randrange(50))
                )

    loop, reporting = asyncio.get_running_loop(), asyncio.create_task(keep_reporting())
    try:
        for name in names:
            _, member = await loop.create_connection(lambda n=name: Member(n), *address, ssl=tls)
            await member.joined.wait()
            members[name] = member
        yield members
    finally:
        reporting.cancel()
        for member in members.values():
            member.transport.abort()
        await asyncio.wait([reporting])

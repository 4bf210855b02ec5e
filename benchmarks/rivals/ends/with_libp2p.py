"""relay, receiver RELAY, or sender RELAY RECEIVER. One stream through a circuit relay.

This runs in an environment of its own. Nothing is discovered: mDNS, UPnP, the DHT and bootstrapping
are all off, and every address is on loopback.
"""

import sys
from typing import Any

import trio
from libp2p import new_host
from libp2p.crypto.ed25519 import create_new_key_pair
from libp2p.peer.peerinfo import info_from_p2p_addr
from libp2p.relay.circuit_v2.config import RelayConfig, RelayRole
from libp2p.relay.circuit_v2.protocol import PROTOCOL_ID, CircuitV2Protocol
from libp2p.relay.circuit_v2.resources import RelayLimits
from libp2p.relay.circuit_v2.transport import CircuitV2Transport
from libp2p.tools.anyio_service import background_trio_service
from multiaddr import Multiaddr

from benchmarks.rivals.ends.orders import obey, tell

_PROTOCOL = "/benchmark/1"
_LIMITS = RelayLimits(duration=86400, data=1 << 50, max_circuit_conns=8, max_reservations=8)
_BATCH_BYTES = 60_000  # a write costs far more than a byte, and a Noise frame holds 65,535


class Framer:
    def __init__(self, stream: Any) -> None:
        self._stream = stream
        self._buffer = bytearray()

    async def _next(self) -> bytes:
        buffer = self._buffer
        while len(buffer) < (end := 4 + int.from_bytes(buffer[:4])):
            buffer += await self._stream.read(1 << 20)
        message = bytes(buffer[4:end])
        del buffer[:end]
        return message

    async def _write(self, data: bytes) -> None:
        for start in range(0, len(data), _BATCH_BYTES):
            await self._stream.write(data[start : start + _BATCH_BYTES])

    async def flood(self, count: int, payload: bytes) -> None:
        """One write a message, as its API suggests: it has no batching of its own."""
        for _ in range(count):
            await self._write(len(payload).to_bytes(4) + payload)

    async def drain(self, count: int) -> int:
        return sum([len(await self._next()) for _ in range(count)])

    async def ask(self, payload: bytes) -> bytes:
        await self.flood(1, payload)
        return await self._next()

    async def answer(self, count: int) -> None:
        for _ in range(count):
            await self.flood(1, await self._next())


async def main(role: str, relay: str = "", receiver: str = "") -> None:
    host = new_host(create_new_key_pair(), enable_mDNS=False, enable_upnp=False, bootstrap=None)
    circuits = CircuitV2Protocol(host, limits=_LIMITS, allow_hop=role == "relay")
    config = RelayConfig(roles=RelayRole.STOP | RelayRole.CLIENT, limits=_LIMITS)
    async with (
        host.run([Multiaddr("/ip4/127.0.0.1/tcp/0")]),
        background_trio_service(circuits),
        trio.open_nursery() as nursery,
    ):
        await circuits.event_started.wait()
        if role == "relay":
            tell(str(host.get_addrs()[0]))
            await trio.sleep_forever()
        transport = CircuitV2Transport(host, circuits, config)
        relay_info = info_from_p2p_addr(Multiaddr(relay))
        await host.connect(relay_info)
        if role == "receiver":
            offer, offered = trio.open_memory_channel(1)

            async def keep(stream: Any) -> None:
                await offer.send(stream)
                await trio.sleep_forever()

            host.set_stream_handler(_PROTOCOL, keep)
            hop = await host.new_stream(relay_info.peer_id, [PROTOCOL_ID])
            await transport.reserve(hop, relay_info.peer_id, nursery)
            await hop.close()
            tell(str(host.get_id()))
            stream = await offered.receive()
        else:
            circuit = await transport.dial(Multiaddr(f"{relay}/p2p-circuit/p2p/{receiver}"))
            stream = await host.new_stream(circuit.muxed_conn.peer_id, [_PROTOCOL])
        await obey(Framer(stream), trio.to_thread.run_sync)


if __name__ == "__main__":
    trio.run(main, *sys.argv[1:])

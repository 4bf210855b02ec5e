"""relay, or ROLE PORT KEY. Blocking sockets with CURVE, and libzmq's own proxy as the relay."""

import asyncio
import sys
from collections.abc import Callable

import zmq

from benchmarks.rivals.ends.orders import obey, tell

_QUEUED = 10_000  # messages; the default of 1,000 stalls a flood more often


class Dealer:
    def __init__(self, socket: zmq.Socket[bytes]) -> None:
        self._socket = socket

    async def flood(self, count: int, payload: bytes) -> None:
        send = self._socket.send
        for _ in range(count):
            send(payload)

    async def drain(self, count: int) -> int:
        recv = self._socket.recv
        return sum(len(recv()) for _ in range(count))

    async def ask(self, payload: bytes) -> bytes:
        self._socket.send(payload)
        return self._socket.recv()

    async def answer(self, count: int) -> None:
        for _ in range(count):
            self._socket.send(self._socket.recv())


def _socket(context: zmq.Context[zmq.Socket[bytes]]) -> zmq.Socket[bytes]:
    socket = context.socket(zmq.DEALER)
    socket.set_hwm(_QUEUED)
    return socket


async def _at_once(read: Callable[[], str]) -> str:
    return read()


def main(role: str, port: str = "", relay_key: str = "") -> None:
    context, (public, secret) = zmq.Context(), zmq.curve_keypair()
    if role == "relay":
        front, back = sides = _socket(context), _socket(context)
        for side in sides:
            side.curve_secretkey, side.curve_server = secret, True
        tell([*(side.bind_to_random_port("tcp://127.0.0.1") for side in sides), public.hex()])
        zmq.proxy(front, back)
    socket = _socket(context)
    socket.curve_publickey, socket.curve_secretkey = public, secret
    socket.curve_serverkey = bytes.fromhex(relay_key)
    socket.connect(f"tcp://127.0.0.1:{port}")
    asyncio.run(obey(Dealer(socket), _at_once))


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Talk to a daemon without the cacd package: docs/local-socket.md, in a few lines to port.

python bare_client.py STATE_DIR/node.sock recv
python bare_client.py STATE_DIR/node.sock send NAME TEXT
"""

import socket
import sys
from typing import Any

import msgpack


class Connection:
    """Makes one call at a time, so the next answer always belongs to the last call."""

    def __init__(self, daemon: socket.socket) -> None:
        self.daemon = daemon
        self.incoming = daemon.makefile("rb")
        self.calls = 0
        _, version, self.name = self.read()
        if version != 1:
            sys.exit(f"the daemon speaks version {version}, and this client 1")

    def write(self, *items: Any) -> None:
        body = msgpack.packb(items)
        self.daemon.sendall(len(body).to_bytes(4, "big") + body)

    def read_exactly(self, size: int) -> bytes:
        data = self.incoming.read(size)
        if len(data) < size:
            sys.exit("the daemon has closed the connection")
        return data

    def read(self) -> Any:
        length = int.from_bytes(self.read_exactly(4), "big")
        frame = msgpack.unpackb(self.read_exactly(length))
        if frame[0] == "error":
            sys.exit(f"{frame[2]}: {frame[3]}")
        return frame

    def call(self, operation: str, *arguments: Any) -> Any:
        self.calls += 1
        self.write(operation, self.calls, *arguments)
        # A daemon that had not joined yet greets again once it has its name.
        while (frame := self.read())[0] == "hello":
            self.name = frame[2]
        return frame[2]

    def send(self, name: str, value: Any, topic: str = "", timeout: float = 30) -> int:
        hops: int = self.call("send", name, topic, timeout, msgpack.packb(value))[0]
        return hops

    def recv(self, topic: str = "") -> tuple[str, Any]:
        src, payload, *_ = self.call("recv", topic)
        # Until this frame the message is only leased, and would go to the next reader.
        self.write("taken", self.calls)
        return src, msgpack.unpackb(payload, strict_map_key=False)


def main(path: str, *command: str) -> None:
    with socket.socket(socket.AF_UNIX) as daemon:
        daemon.connect(path)
        connection = Connection(daemon)
        match command:
            case ["send", name, text]:
                print(f"{name} has it, after {connection.send(name, text)} hop(s)")
            case ["recv"]:
                src, value = connection.recv()
                print(f"{src} says {value!r}")
            case _:
                sys.exit(__doc__)


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])

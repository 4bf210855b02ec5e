"""Places and NAT on one machine: an address for each place, and one that refuses every call."""

import socket
from ipaddress import IPv4Address

from cacd_node.errors import InvalidArgument
from cacd_node.wire.stream import describe
from cacd_tools.model.network import Hosts

HOST = "127.0.0.1"
_FIRST_PLACE = IPv4Address("127.0.1.1")


class Loopback:
    """A peer dials from the address that it listens on, which tells a relay where the caller is."""

    def __init__(self, hosts: Hosts) -> None:
        self.hosts = hosts
        places = hosts.latency.places if hosts.latency else []
        self._addresses = {place: str(_FIRST_PLACE + index) for index, place in enumerate(places)}
        self._places = {address: place for place, address in self._addresses.items()}

    def host_of(self, name: str) -> str:
        return self._addresses[self.hosts.places[name]] if self.hosts.latency else HOST

    def delay(self, caller: str, name: str) -> float:
        """In each direction, between an address and a peer. A caller with no place gets none."""
        if not self.hosts.latency or caller not in self._places:
            return 0
        return self.hosts.latency.seconds[self._places[caller], self.hosts.places[name]] / 2

    def check_addresses(self) -> None:
        for address in set(map(self.host_of, self.hosts.places)):
            try:
                closed_port(address).close()
            except OSError as error:
                raise InvalidArgument(
                    f"--latency needs the address {address}: {describe(error)}; "
                    f"on macOS, add it with: sudo ifconfig lo0 alias {address}"
                ) from None


def closed_port(host: str = HOST) -> socket.socket:
    """It is bound and never listens, so it refuses calls and no other program can take it."""
    port = socket.socket()
    try:
        port.bind((host, 0))
    except OSError:
        port.close()
        raise
    return port

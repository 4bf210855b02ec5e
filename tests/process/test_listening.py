import socket

import pytest

from cacd_node.errors import ListenError
from cacd_node.process.listening import bound_address, listen_on
from cacd_node.wire.names import Address


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost", ""])
def test_port_zero_picks_a_port_that_ipv4_loopback_reaches(host):
    with listen_on(Address(host, 0)) as listener:
        bound = bound_address(listener)
        assert bound.is_wildcard == (host == "")
        socket.create_connection(("127.0.0.1", bound.port)).close()


def test_a_port_in_use_is_named():
    with listen_on(Address("127.0.0.1", 0)) as listener:
        taken = bound_address(listener)
        with pytest.raises(ListenError, match=f"cannot listen on {taken}: address already in use"):
            listen_on(taken)


def test_a_restart_gets_its_port_back_while_old_connections_linger():
    with listen_on(Address("127.0.0.1", 0)) as listener:
        address = bound_address(listener)
        with socket.create_connection(address):
            listener.accept()[0].close()
    listen_on(address).close()

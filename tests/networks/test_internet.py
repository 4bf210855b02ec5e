"""The other tests mean nothing unless the namespaces behave like the networks they stand for."""

import socket
from contextlib import ExitStack
from select import select

import pytest

from tests.coordinator.process import PATIENCE
from tests.networks.internet import Internet

DELAY = 0.02
PORT = 5000
SILENCE = 0.5  # This is many round trips, so an answer would have come.


@pytest.fixture
def internet():
    with ExitStack() as stack:
        yield Internet(stack, {("east", "west"): DELAY})


def test_only_packets_between_regions_are_delayed(internet):
    internet.add_site("office", "east")
    for host, place in {"desk": "office", "near": "east", "far": "west"}.items():
        internet.add_host(host, place)
    assert internet.round_trip("desk", "near") < DELAY / 4
    assert 2 * DELAY <= internet.round_trip("desk", "far", samples=10) < 2.5 * DELAY


@pytest.mark.parametrize("keeps_ports", [True, False])
def test_a_simultaneous_open_passes_only_nats_that_keep_ports(internet, keeps_ports):
    for host, region in {"alice": "east", "bob": "west"}.items():
        internet.add_site(f"{host}-home", region, keeps_ports=keeps_ports)
        internet.add_host(host, f"{host}-home")
    assert internet.addresses["alice"] == internet.addresses["bob"]
    with internet.open_socket("alice") as alice, internet.open_socket("bob") as bob:
        for end, site in ((alice, "bob-home"), (bob, "alice-home")):
            end.bind(("", PORT))
            end.setblocking(False)
            end.connect_ex((internet.addresses[site], PORT))
        _, answered, _ = select([], [alice], [], PATIENCE if keeps_ports else SILENCE)
        assert bool(answered) == keeps_ports
        assert alice.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR) == 0

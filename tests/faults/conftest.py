import socket

import pytest

from tests.peer.conftest import bare_cluster

__all__ = ["bare_cluster"]


@pytest.fixture
def cluster(bare_cluster):
    """No link moves by itself, so a relay stays a relay and only the fault changes anything."""
    bare_cluster.start_coordinator("--open", "--replan-interval", "inf")
    return bare_cluster


@pytest.fixture
def undialable():
    """A peer's flags. They advertise an address that refuses, and that no other test can take."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield "--listen", "127.0.0.1:0", "--advertise", f"127.0.0.1:{held.getsockname()[1]}"

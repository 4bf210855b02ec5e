from functools import partial
from pathlib import Path

import pytest

from tests.needs import lacking, need_namespaces
from tests.networks.deployment import Deployment
from tests.peer.conftest import bare_cluster

__all__ = ["bare_cluster"]


@pytest.fixture(autouse=True)
def _namespaces():
    need_namespaces("net", "ip", "nft")
    if not Path("/dev/net/tun").exists():
        lacking("namespaces", "/dev/net/tun")


@pytest.fixture
def deploy(bare_cluster):
    """Call it with the delays between regions, or with nothing for one region."""
    return partial(Deployment, bare_cluster)

from contextlib import ExitStack

import pytest

from tests.peer.conftest import bare_cluster
from tests.store.etcd import Etcd

__all__ = ["bare_cluster"]


@pytest.fixture(scope="session")
def etcd(tmp_path_factory):
    """Shared, so tests keep to prefixes of their own and leave it running."""
    with ExitStack() as stack:
        yield Etcd(stack, tmp_path_factory.mktemp("etcd"))


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture(params=["sqlite", "etcd"])
def location(request, tmp_path):
    """An unused store of each kind, as `cacd store copy` takes it."""
    if request.param == "etcd":
        return request.getfixturevalue("etcd").url()
    return str(tmp_path / "coordinator")

import pytest

from benchmarks.releases import CHECKOUT, RELEASES
from tests.needs import need_release
from tests.peer.conftest import bare_cluster
from tests.store.conftest import etcd

__all__ = ["bare_cluster", "etcd"]

pytest.register_assert_rewrite(
    *(f"tests.compatibility.{name}" for name in ("cases", "mixing", "state"))
)


@pytest.fixture(scope="module", params=RELEASES)
def old(request):
    """Each earlier release, installed."""
    return need_release(request.param)


@pytest.fixture(scope="module")
def releases(old):
    return {"old": old, "new": CHECKOUT}

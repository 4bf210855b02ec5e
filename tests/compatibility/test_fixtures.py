"""The committed state of every release opens whole. This needs no history."""

import shutil
import socket
from contextlib import suppress

import pytest

from benchmarks.releases import CHECKOUT, RELEASES
from tests.compatibility.fixtures import STORED, facts_of, put_in_etcd
from tests.compatibility.state import StoredOverlay
from tests.coordinator.process import wait_for


@pytest.fixture(params=RELEASES)
def version(request):
    """Its peers have fixed addresses, so two test runs on one host take turns."""

    def locked():
        with suppress(OSError):
            lock.bind(f"\0cacd tests: the state of {request.param}")
            return True

    with socket.socket(socket.AF_UNIX) as lock:
        wait_for(locked)
        yield request.param


@pytest.fixture(params=["sqlite", "etcd"])
def store(request, version, tmp_path):
    if request.param == "etcd":
        return put_in_etcd(version, request.getfixturevalue("etcd"))
    (tmp_path / "coordinator").mkdir()
    shutil.copy(STORED / version / "state.sqlite", tmp_path / "coordinator")
    return None


async def test_the_checkout_reads_all_of_it(version, store, bare_cluster):
    shutil.copytree(STORED / version / "peers", bare_cluster.folder, dirs_exist_ok=True)
    await StoredOverlay(bare_cluster, store, facts_of(version)).reopen(CHECKOUT, expired=True)

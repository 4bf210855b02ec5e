"""Stores, opened as a coordinator opens them."""

from contextlib import closing, contextmanager
from pathlib import Path

from cacd_bootstrap.files import DATABASE_FILE
from cacd_bootstrap.store.etcd.gateway import Gateway
from cacd_bootstrap.store.etcd.lease import Lease, renewed
from cacd_bootstrap.store.etcd.store import EtcdStore
from cacd_bootstrap.store.etcd.url import EtcdUrl
from cacd_bootstrap.store.locations import parse_location
from cacd_bootstrap.store.sqlite import SqliteStore
from cacd_node.process.folder import StateFolder


@contextmanager
def opened(location):
    if location.startswith("etcd://"):
        with closing(Gateway(EtcdUrl.parse(location))) as gateway:
            lease = Lease(gateway, "a test")
            with renewed(lease):
                yield EtcdStore(gateway, lease)
    else:
        with (
            closing(StateFolder(Path(location))) as folder,
            closing(SqliteStore(folder.path / DATABASE_FILE)) as store,
        ):
            yield store


def contents(location):
    return parse_location(str(location)).read()

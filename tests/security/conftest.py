from tests.peer.conftest import bare_cluster, cluster

__all__ = ["bare_cluster", "cluster"]

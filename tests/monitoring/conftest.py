from tests.faults.conftest import bare_cluster, cluster, undialable

__all__ = ["bare_cluster", "cluster", "undialable"]

"""A store in etcd, which several coordinators share and one of them writes."""

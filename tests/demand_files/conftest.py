import pytest

from cacd_bootstrap.demand_files import read_demand


@pytest.fixture
def read(tmp_path):
    def read(content, columns=None):
        path = tmp_path / "demand"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_demand(path, columns)

    return read

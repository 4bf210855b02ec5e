"""Public traffic traces, which are kept beside the checkout because its licence excludes them."""

from pathlib import Path

import pytest

_FOLDER = Path(__file__).resolve().parents[2] / "shared" / "traces"


def trace_path(name):
    if not _FOLDER.is_dir():
        pytest.skip("the public traces are not in ../shared/traces")
    return _FOLDER / name

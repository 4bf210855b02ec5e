"""The examples of earlier releases, unchanged, on the checkout's library and daemons."""

import pytest

from tests.applications.bare import bob
from tests.applications.test_protocol_page import (
    test_the_example_sends_and_receives as test_bare_client,
)
from tests.tools.conftest import overlay
from tests.tools.test_examples import (
    test_calculator,
    test_disk_report,
    test_file_transfer,
    test_hello,
    test_work_queue,
)

__all__ = [
    "bob",
    "overlay",
    "test_bare_client",
    "test_calculator",
    "test_disk_report",
    "test_file_transfer",
    "test_hello",
    "test_work_queue",
]


@pytest.fixture
def examples(old):
    return old.source / "examples"


def test_every_example_has_its_test(examples):
    programs = {f"test_{file.stem}" for file in examples.glob("*.py")}
    assert programs
    assert programs <= set(__all__)

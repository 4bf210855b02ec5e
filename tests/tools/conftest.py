import json
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.tools.running import cacd, output_of, started, wait_for


@pytest.fixture
def examples():
    """tests/compatibility/ runs the same tests on the examples of earlier releases."""
    return Path(__file__).parents[2] / "examples"


@pytest.fixture(scope="session")
def overlay(tmp_path_factory):
    """The state folders of a coordinator, alice and bob. Tests keep to topics of their own."""
    folder = tmp_path_factory.mktemp("overlay")
    coordinator = folder / "coordinator"
    listen = ["--listen", "127.0.0.1:0"]
    with ExitStack() as stack:
        flags = [*listen, "--http", "127.0.0.1:0", "--state-dir", coordinator]
        stack.enter_context(started("cacd-bootstrap", *flags))
        wait_for((coordinator / "endpoints.json").exists)
        endpoints = json.loads((coordinator / "endpoints.json").read_text())
        token = output_of("token", "create", "--state-dir", coordinator).removesuffix(b"\n")
        joining = [*listen, "--bootstrap", endpoints["listen"], "--token", token]
        processes = {}
        for name in ("alice", "bob"):
            node = started("cacd-node", *joining, "--name", name, "--state-dir", folder / name)
            processes[name] = stack.enter_context(node)
            wait_for(lambda at=folder / name: cacd("status", "--state-dir", at).returncode == 0)
        yield SimpleNamespace(
            coordinator=coordinator,
            alice=folder / "alice",
            bob=folder / "bob",
            processes=processes,
            **endpoints,
        )

"""The benchmarks still run. Their figures are not checked."""

import subprocess
import sys
from pathlib import Path

from tests.needs import need_program


def benchmark(name, *arguments):
    command = [sys.executable, "-m", f"benchmarks.{name}", *arguments]
    return subprocess.check_output(command, cwd=Path(__file__).parents[2], text=True)


def test_the_rivals_each_deliver_every_message():
    need_program("nats-server", "nats")
    names = ["cacd", "nats", "zeromq", "ceiling"]
    table = benchmark("rivals", "--rounds", "1", "--seconds", "0.02", "--only", *names)
    assert [line.split()[0] for line in table.splitlines()[1:5]] == names


def test_the_model_of_scale_joins_and_replans():
    assert "a re-plan: MB sent" in benchmark("scale", "--peers", "50")

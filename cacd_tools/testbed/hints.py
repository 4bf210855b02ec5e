"""Commands to try on a testbed that stays up. Each works when pasted into another shell."""

import os
import shlex
import shutil
import sys
from pathlib import Path

from cacd_node.overlay.router import Model
from cacd_tools.testbed.cluster import Cluster
from cacd_tools.testbed.forecast import Forecast


def hints(cluster: Cluster, forecast: Forecast, victims: frozenset[str]) -> list[str]:
    src, dst = _far_apart(forecast, victims)
    at_src = ["--state-dir", str(cluster.peer_dir(src))]
    commands = [
        ["status", *at_src],
        ["trace", dst, *at_src],
        ["ping", dst, *at_src],
        ["send", dst, "hello", *at_src],
        ["recv", "-n", "1", "--state-dir", str(cluster.peer_dir(dst))],
        ["peers", "--state-dir", str(cluster.coordinator_dir)],
    ]
    return [
        "",
        "The testbed is up until you press Ctrl-C. Try these in another terminal:",
        "",
        *(f"  {shlex.join([_this_program(), *command])}" for command in commands),
        "",
        f"Your own peers can join at {cluster.address} with the token in {cluster.token_file}",
        "",
    ]


def _far_apart(forecast: Forecast, victims: frozenset[str]) -> tuple[str, str]:
    """A pair whose route is worth tracing: the quietest peer, and the one farthest from it."""
    segments = forecast.topology.layout.segments
    model = Model(forecast.topology, forecast.routing)
    survivors = (name for name in segments if name not in victims)
    dst, *others = sorted(survivors, key=lambda name: segments[name].length)
    return max(others, key=lambda src: len(model.route(src, dst) or ())), dst


def _this_program() -> str:
    """An activated virtual environment is on the PATH of this terminal only."""
    this = Path(sys.argv[0]).absolute()
    on_path = None if "VIRTUAL_ENV" in os.environ else shutil.which("cacd")
    return "cacd" if on_path and Path(on_path).resolve() == this.resolve() else str(this)

"""What some tests need from the host. They skip without it, unless REQUIRE_FOR_TESTS lists it.

.ci/run lists all that it has installed, so that a broken installation cannot pass for a skip.
"""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from benchmarks.releases import NoHistory, install


def lacking(group, what):
    if group in os.environ.get("REQUIRE_FOR_TESTS", "").split():
        pytest.fail(f"REQUIRE_FOR_TESTS lists {group}, and this test needs {what}", pytrace=False)
    pytest.skip(f"needs {what}")


def need_program(program, group=None):
    """Returns its path."""
    return shutil.which(program) or lacking(group or program, f"the program {program}")


def need_release(version):
    """Returns it, installed."""
    try:
        return install(version)
    except NoHistory as error:
        missing = str(error)
    return lacking("history", missing)


def clock_off_by(offset):
    """The prefix of a command."""
    library = next(Path("/usr/lib").glob("*/faketime/libfaketime.so.1"), None)
    if library is None:
        lacking("faketime", "libfaketime")
    return ("env", f"LD_PRELOAD={library}", f"FAKETIME={offset}", "DONT_FAKE_MONOTONIC=1")


def need_namespaces(kind, *programs):
    if os.geteuid() != 0:
        lacking("namespaces", f"root, to make a {kind} namespace")
    for program in ("unshare", *programs):
        need_program(program, "namespaces")
    trial = subprocess.run(["unshare", f"--{kind}", "true"], capture_output=True, text=True)
    if trial.returncode:
        lacking("namespaces", f"the right to make a {kind} namespace ({trial.stderr.strip()})")

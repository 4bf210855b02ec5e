"""What some faults need from the host. With REQUIRE_FAULT_TESTS set, a lack fails the test."""

import os
import shutil
import subprocess

import pytest


def lacking(what):
    if os.environ.get("REQUIRE_FAULT_TESTS"):
        pytest.fail(f"REQUIRE_FAULT_TESTS is set, and this test needs {what}", pytrace=False)
    pytest.skip(f"needs {what}")


def need_namespaces(kind, *programs):
    if os.geteuid() != 0:
        lacking(f"root, to make a {kind} namespace")
    for program in ("unshare", *programs):
        if not shutil.which(program):
            lacking(f"the program {program}")
    trial = subprocess.run(["unshare", f"--{kind}", "true"], capture_output=True, text=True)
    if trial.returncode:
        lacking(f"the right to make a {kind} namespace ({trial.stderr.strip()})")

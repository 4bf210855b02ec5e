import subprocess
import sys
from pathlib import Path

import pytest


@pytest.fixture
def cacd(tmp_path):
    def run(arguments, env=None):
        command = [Path(sys.executable).with_name("cacd"), *arguments.split()]
        return subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, env=env)

    return run

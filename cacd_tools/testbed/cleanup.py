"""A process that owns the testbed's folder, and outlives the testbed however that ends.

It prints the folder's path, then reads a line for each child: its id when it starts, and the id
negated once it is reaped. The input ends when the testbed does, even by SIGKILL.
"""

import os
import shutil
import signal
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

REMOVAL_ATTEMPTS = 50  # a child that is dying can still create a file
REMOVAL_PAUSE = 0.1


def main() -> None:
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    folder = Path(tempfile.mkdtemp(prefix="cacd-testbed-"))
    try:
        with suppress(BrokenPipeError):
            os.write(sys.stdout.fileno(), os.fsencode(folder) + b"\n")
        for pid in _left_running():
            with suppress(OSError):
                os.kill(pid, signal.SIGKILL)
    finally:
        _remove(folder)


def _left_running() -> set[int]:
    running: set[int] = set()
    for pid in map(int, sys.stdin):
        if pid > 0:
            running.add(pid)
        else:
            running.discard(-pid)
    return running


def _remove(folder: Path) -> None:
    for _ in range(REMOVAL_ATTEMPTS):
        shutil.rmtree(folder, ignore_errors=True)
        if not folder.exists():
            return
        time.sleep(REMOVAL_PAUSE)


if __name__ == "__main__":
    main()

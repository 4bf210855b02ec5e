"""The planner's process: it reads pickles from the coordinator, and writes one back."""

import os
import pickle
import signal
import sys
import threading
from contextlib import suppress
from pathlib import Path

from cacd_bootstrap import limits
from cacd_bootstrap.planning.review import decide
from cacd_node.errors import CacdError


def main() -> None:
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # if nobody is left to answer, end quietly
    try:
        declared = pickle.load(sys.stdin.buffer)
        review = pickle.load(sys.stdin.buffer)
    except (EOFError, pickle.UnpicklingError):
        sys.exit(1)  # the coordinator died while it wrote
    os.nice(limits.PLANNER_NICENESS)
    with suppress(OSError):  # Linux may share the processors by session, and this has its own.
        Path("/proc/self/autogroup").write_text(str(limits.PLANNER_NICENESS))
    threading.Thread(target=_exit_with_coordinator, daemon=True).start()
    try:
        answer: object = decide(review, declared)
    except CacdError as error:
        answer = str(error)
    pickle.dump(answer, sys.stdout.buffer)


def _exit_with_coordinator() -> None:
    """However the coordinator ends, the kernel closes its end of the pipe."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


if __name__ == "__main__":
    main()

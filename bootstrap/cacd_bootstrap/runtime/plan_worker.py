"""The planner's process: it reads pickles from the coordinator, and writes one back."""

import os
import pickle
import signal
import struct
import sys
import threading
from contextlib import suppress
from pathlib import Path

from cacd_bootstrap import limits
from cacd_bootstrap.planning.review import decide
from cacd_bootstrap.runtime.pieces import Assembly, pieces_of
from cacd_node.errors import CacdError
from cacd_node.wire.framing import LENGTH


def main() -> None:
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # if nobody is left to answer, end quietly
    try:
        declared = pickle.load(sys.stdin.buffer)
        request = Assembly(_read_piece())
        for piece in iter(_read_piece, b""):
            request.add(piece)
    except (EOFError, pickle.UnpicklingError, struct.error):
        sys.exit(1)  # the coordinator died while it wrote
    os.nice(limits.PLANNER_NICENESS)
    with suppress(OSError):  # Linux may share the processors by session, and this has its own.
        Path("/proc/self/autogroup").write_text(str(limits.PLANNER_NICENESS))
    threading.Thread(target=_exit_with_coordinator, daemon=True).start()
    try:
        answer: object = decide(request.value.review(), declared)
    except CacdError as error:
        answer = str(error)
    sys.stdout.buffer.writelines(pieces_of(answer))


def _read_piece() -> bytes:
    return sys.stdin.buffer.read(*LENGTH.unpack(sys.stdin.buffer.read(LENGTH.size)))


def _exit_with_coordinator() -> None:
    """However the coordinator ends, the kernel closes its end of the pipe."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


if __name__ == "__main__":
    main()

"""The local socket: where it is, and the frames that cross it. See docs/local-socket.md."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cacd_node import errors
from cacd_node.errors import CacdError

VERSION = 1
SOCKET_FILE = "node.sock"
_LONGEST_PATH = 100  # the kernel allows 104 to 108 bytes

# From the client: [operation, call, ...]
SEND, TRACE, RECV, STATUS, TAKEN, CANCEL = "send", "trace", "recv", "status", "taken", "cancel"
# From the daemon
HELLO, OK, ERROR = "hello", "ok", "error"


@contextmanager
def socket_path(state_dir: Path) -> Iterator[str]:
    """A path to the socket that is short enough, however deep the folder lies."""
    path = state_dir / SOCKET_FILE
    if len(os.fsencode(path)) <= _LONGEST_PATH or not Path("/proc/self/fd").is_dir():
        yield str(path)
        return
    folder = os.open(state_dir, os.O_RDONLY | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{folder}/{SOCKET_FILE}"
    finally:
        os.close(folder)


def error_named(kind: str, message: str) -> CacdError:
    """A later daemon may know errors that this client does not."""
    found = getattr(errors, kind, None)
    known = isinstance(found, type) and issubclass(found, CacdError)
    return found(message) if found and known else CacdError(message)

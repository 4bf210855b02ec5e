"""The local socket: where it is, and the frames that cross it. See docs/local-socket.md."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cacd_node import errors
from cacd_node.errors import CacdError, RemoteError

VERSION = 1
SOCKET_FILE = "node.sock"
_LONGEST_PATH = 100  # the kernel allows 104 to 108 bytes

# From the client: [operation, call, ...]
SEND, SEND_MANY, REQUEST, REPLY = "send", "send_many", "request", "reply"
SENDING = frozenset({SEND, SEND_MANY, REQUEST, REPLY})
RECV, RECV_MANY, TAKEN = "recv", "recv_many", "taken"
OPEN, LISTEN = "open", "listen"
TRACE, STATUS, CANCEL, OPERATIONS = "trace", "status", "cancel", "operations"
CALLS = sorted({*SENDING, RECV, RECV_MANY, OPEN, LISTEN, TRACE, STATUS, OPERATIONS})
# From the daemon
HELLO, OK, ERROR, INCOMING = "hello", "ok", "error", "incoming"
# From either
STREAM = "stream"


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


def error_frame(call: int, error: CacdError) -> tuple[object, ...]:
    details = [error.kind] if isinstance(error, RemoteError) else []
    return ERROR, call, type(error).__name__, str(error), *details


def error_named(kind: str, message: str, details: list[object]) -> CacdError:
    """A later daemon may know errors that this client does not."""
    if kind == RemoteError.__name__ and details:
        return RemoteError(message, str(details[0]))
    found = getattr(errors, kind, None)
    known = isinstance(found, type) and issubclass(found, CacdError)
    return found(message) if found and known else CacdError(message)

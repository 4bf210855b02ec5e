"""Commands wait a little for a daemon, because a script may have only just started it."""

import time
from collections.abc import Callable
from typing import TypeVar

from cacd_node.errors import DaemonUnavailable

START_TIMEOUT = 5.0
_POLL = 0.05

_Result = TypeVar("_Result")


def once_started(attempt: Callable[[], _Result]) -> _Result:
    deadline = time.monotonic() + START_TIMEOUT
    while True:
        try:
            return attempt()
        except DaemonUnavailable:
            if time.monotonic() > deadline:
                raise
        time.sleep(_POLL)

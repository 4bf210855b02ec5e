"""For commands that scripts run straight after they have started a daemon."""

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

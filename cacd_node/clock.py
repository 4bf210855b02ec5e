"""The peer's clock. It runs on while the host sleeps, as other peers' clocks do.

A sender compares a message's age with how long the receiver remembers. With `time.monotonic`,
which stops during a suspend, it could send again what has already arrived.
"""

import time
from collections.abc import Callable
from functools import partial

# macOS has no CLOCK_BOOTTIME, but its CLOCK_MONOTONIC counts sleep.
_CLOCK: int = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)

uptime: Callable[[], float] = partial(time.clock_gettime, _CLOCK)

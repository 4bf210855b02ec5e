"""Starts a daemon, and imports nothing heavy until its signals have handlers."""

import os
import signal
from importlib import import_module


def launch(module: str) -> None:
    """Process 1 of a container would not even be sent a signal that it has no handler for."""
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: os._exit(0))  # nothing has been begun yet
    import_module(module).main()

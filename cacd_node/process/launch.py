"""Starts a daemon, and imports nothing heavy until its signals have handlers."""

import gc
import os
import signal
from importlib import import_module


def launch(module: str) -> None:
    """Process 1 of a container would not even be sent a signal that it has no handler for."""
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: os._exit(0))  # there is nothing to clean up yet
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # more threads would only spin at start
    gc.disable()  # what is imported stays, so no collection need ever look at it
    daemon = import_module(module)
    gc.freeze()
    gc.enable()
    daemon.main()

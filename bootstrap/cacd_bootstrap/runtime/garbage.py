"""Python would look at every object for garbage several times in each re-plan.

That takes longer than anything else here, and finds little: the core's objects form no cycles. So
in a large overlay, collections go by the clock.
"""

import asyncio
import gc
from time import monotonic
from typing import NoReturn

from cacd_bootstrap import limits
from cacd_bootstrap.core.coordinator import Coordinator


async def collect_garbage(core: Coordinator) -> NoReturn:
    due = monotonic() + limits.FIRST_COLLECTION
    try:
        while True:
            is_large, began = len(core.overlay.places) >= limits.LARGE_OVERLAY, monotonic()
            gc.disable() if is_large else gc.enable()
            if is_large and began > due + core.has_backlog * limits.FIRST_COLLECTION:
                collect_all()
                due = began + limits.COLLECTION_PAUSE_FACTOR * (monotonic() - began)
            elif is_large:
                _collect_the_young()
            await asyncio.sleep(limits.YOUNG_COLLECTION if is_large else limits.SWEEP_INTERVAL)
    finally:
        gc.unfreeze()
        gc.enable()


def collect_all() -> None:
    gc.unfreeze()
    gc.collect()


def _collect_the_young() -> None:
    """A fresh copy of a large table would be read through, so it waits for a full collection."""
    tables = (each for each in gc.get_objects(0) if type(each) in (dict, list, set))
    if max(map(len, tables), default=0) > limits.LARGE_TABLE:
        gc.freeze()
    else:
        gc.collect(1)

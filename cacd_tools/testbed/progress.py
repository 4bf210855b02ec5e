"""Progress on standard error: a bar on a terminal, and otherwise a plain line now and then."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from cacd_tools.output import note

PLAIN_INTERVAL = 5.0
ENDLESS_PLAIN_INTERVAL = 60.0  # a testbed that stays up must not flood a log

Update = Callable[[float, str], None]  # how much is done, and the same in words


def stage(title: str, total: float | None) -> AbstractContextManager[Update]:
    """A `total` of None means that the stage has no end of its own."""
    return _bar(title, total) if sys.stderr.isatty() else _lines(title, total)


@contextmanager
def _bar(title: str, total: float | None) -> Iterator[Update]:
    with Progress(
        TextColumn("{task.description:<8}", markup=False),
        BarColumn(bar_width=16),
        TimeElapsedColumn(),
        TextColumn("{task.fields[detail]}", markup=False),
        console=Console(stderr=True),
        refresh_per_second=4,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task(title, total=total, detail="")
        yield lambda done, detail: bar.update(task, completed=done, detail=detail)


@contextmanager
def _lines(title: str, total: float | None) -> Iterator[Update]:
    interval = ENDLESS_PLAIN_INTERVAL if total is None else PLAIN_INTERVAL
    due = time.monotonic()
    latest = shown = ""

    def update(_: float, detail: str) -> None:
        nonlocal due, latest, shown
        latest = detail
        if time.monotonic() >= due:
            due, shown = time.monotonic() + interval, detail
            note(f"{title}: {detail}")

    yield update
    if latest != shown:
        note(f"{title}: {latest}")

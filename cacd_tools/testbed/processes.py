"""Child processes and a temporary folder, none of which outlives the testbed."""

import asyncio
import ctypes
import os
import signal
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, NamedTuple, NoReturn, Self, cast

from cacd_node.errors import CacdError
from cacd_node.wire.stream import describe
from cacd_tools.testbed import cleanup

WATCH_INTERVAL = 0.2
STOP_TIMEOUT = 3.0
LOG_TAIL = 4096  # bytes searched for a last line
_PR_SET_PDEATHSIG = 1


class _Child(NamedTuple):
    label: str
    process: subprocess.Popen[bytes]
    log: Path
    has_workers: bool

    def describe_exit(self) -> str:
        code = self.process.returncode
        end = f"was killed by signal {-code}" if code < 0 else f"exited with status {code}"
        with self.log.open("rb") as log:
            log.seek(max(0, self.log.stat().st_size - LOG_TAIL))
            lines = log.read().decode(errors="replace").strip().splitlines()
        return f"{self.label} {end}; " + (f"its last log line: {lines[-1]}" if lines else "no log")


class Processes:
    """Children have sessions of their own, so Ctrl-C reaches only the testbed, which ends them."""

    def __enter__(self) -> Self:
        self._children: dict[str, _Child] = {}
        self._signalled: set[str] = set()
        self._cleanup = subprocess.Popen(
            _python(cleanup.__name__),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            bufsize=0,
            start_new_session=True,
        )
        path = cast(IO[bytes], self._cleanup.stdout).readline().removesuffix(b"\n")
        if not path:
            self._cleanup.communicate()
            raise CacdError("cannot create a temporary folder; set TMPDIR to a writable one")
        self.folder = Path(os.fsdecode(path))
        return self

    def __exit__(self, *_: object) -> None:
        # Their state is about to be deleted, so an orderly stop matters only for ending workers.
        for label, child in self._children.items():
            orderly = child.has_workers and label not in self._signalled
            child.process.send_signal(signal.SIGTERM if orderly else signal.SIGKILL)
        for child in self._children.values():
            with suppress(subprocess.TimeoutExpired):
                child.process.wait(STOP_TIMEOUT)
            child.process.kill()
            child.process.wait()
            self._tell_cleanup(-child.process.pid)
        self._cleanup.communicate()

    def start(
        self, label: str, module: str, arguments: list[str], log: Path, *, has_workers: bool
    ) -> None:
        """Call this on the main thread: Linux ties the child's life to the calling thread's."""
        environment = {key: text for key, text in os.environ.items() if not key.startswith("CACD_")}
        try:
            with log.open("wb") as output:
                process = subprocess.Popen(
                    [*_python(module), *arguments],
                    stdin=subprocess.DEVNULL,
                    stdout=output,
                    stderr=output,
                    env=environment,
                    start_new_session=True,
                    preexec_fn=_dying_with(os.getpid()),
                )
        except OSError as error:
            raise CacdError(f"cannot start {label}: {describe(error)}") from None
        self._children[label] = _Child(label, process, log, has_workers)
        self._tell_cleanup(process.pid)

    def pid(self, label: str) -> int:
        return self._children[label].process.pid

    def send_signal(self, label: str, number: signal.Signals) -> None:
        """Kill or freeze a child. It is reaped only at the end, so its id stays its own."""
        self._signalled.add(label)
        self._children[label].process.send_signal(number)

    async def watch(self) -> NoReturn:
        """Raises when a child dies that was sent no signal."""
        while True:
            for label, child in self._children.items():
                if label not in self._signalled and child.process.poll() is not None:
                    raise CacdError(child.describe_exit())
            await asyncio.sleep(WATCH_INTERVAL)

    def _tell_cleanup(self, pid: int) -> None:
        with suppress(BrokenPipeError):
            cast(IO[bytes], self._cleanup.stdin).write(b"%d\n" % pid)


def _python(module: str) -> list[str]:
    """-P keeps the working folder off the import path, so children run the installed code."""
    return [sys.executable, "-P", "-m", module]


def _dying_with(parent: int) -> Callable[[], None] | None:
    """On Linux the kernel ends the children, even if the cleanup process is killed too."""
    if sys.platform != "linux":
        return None
    prctl = ctypes.CDLL(None).prctl  # looked up before the fork, where taking locks is safe

    def in_child() -> None:
        prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
        if os.getppid() != parent:
            os._exit(1)

    return in_child

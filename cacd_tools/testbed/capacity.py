"""Whether this machine can hold a testbed of a given size."""

import os
import re
from contextlib import suppress
from pathlib import Path

from cacd_node.errors import InvalidArgument
from cacd_node.limits import KIB, MIB

PEER_MEMORY = 55 * MIB
BASE_MEMORY = 150 * MIB  # the coordinator, and what the testbed itself has yet to allocate

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_fits(peers: int, available: int) -> None:
    needed = BASE_MEMORY + peers * PEER_MEMORY
    if needed > available:
        most = (available - BASE_MEMORY) // PEER_MEMORY
        raise InvalidArgument(
            f"{peers:,} peers need about {needed // MIB:,} MiB of memory and "
            f"{available // MIB:,} MiB is available"
            + (f"; use --nodes {most} or fewer" if most >= 2 else "")
        )


def available_memory() -> int:
    """The least of what the host has, what Linux says is free, and a container's limit."""
    bounds = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with suppress(OSError):
        if free := re.search(r"MemAvailable: +(\d+) kB", Path("/proc/meminfo").read_text()):
            bounds.append(int(free[1]) * KIB)
    for limit in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # it reads "max" where there is none
            bounds.append(int(Path(limit).read_text()))
    return min(bounds)

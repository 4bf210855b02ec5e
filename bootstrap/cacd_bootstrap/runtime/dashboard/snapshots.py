"""One picture of the overlay for all viewers, made in a thread and not too often."""

import asyncio
import gzip
import json
from time import monotonic
from typing import NamedTuple

from cacd_bootstrap.runtime.dashboard import limits
from cacd_bootstrap.runtime.dashboard.picture import Moment, picture
from cacd_bootstrap.runtime.leadership import Leadership


class Snapshot(NamedTuple):
    plain: bytes
    gzipped: bytes


class Snapshots:
    def __init__(self, leadership: Leadership) -> None:
        self._leadership = leadership
        self._making = asyncio.Lock()
        self._latest: Snapshot | None = None
        self._expires = 0.0

    async def current(self) -> Snapshot:
        async with self._making:
            server = self._leadership.leader()  # a deposed leader must not serve its cache
            if self._latest is None or monotonic() >= self._expires:
                began = monotonic()
                self._latest = await asyncio.to_thread(_encoded, await Moment.of(server))
                pause = limits.SNAPSHOT_PAUSE_FACTOR * (monotonic() - began)
                self._expires = monotonic() + max(limits.SNAPSHOT_LIFE, pause)
            return self._latest


def _encoded(moment: Moment) -> Snapshot:
    plain = json.dumps(picture(moment), separators=(",", ":")).encode()
    return Snapshot(plain, gzip.compress(plain, compresslevel=3))

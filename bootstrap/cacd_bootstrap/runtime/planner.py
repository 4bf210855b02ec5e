"""Plans are made in a process of their own, so that the event loop never waits for one."""

import asyncio
import pickle
import sys
from asyncio.subprocess import PIPE
from collections.abc import Iterable
from contextlib import suppress
from hashlib import sha256
from itertools import chain
from typing import cast

from cacd_bootstrap import limits
from cacd_bootstrap.core.replanning import PlanInputs
from cacd_bootstrap.planning.demand import Demand
from cacd_bootstrap.planning.planner import PlanOptions
from cacd_bootstrap.planning.review import Decision
from cacd_bootstrap.planning.snapshot import Snapshot
from cacd_bootstrap.runtime.pacing import paced
from cacd_bootstrap.runtime.pieces import Assembly, pieces_of
from cacd_node.errors import CacdError
from cacd_node.wire.framing import LENGTH
from cacd_node.wire.stream import describe

# -P keeps the working directory out of the module path.
_COMMAND = [sys.executable, "-P", "-m", "cacd_bootstrap.runtime.plan_worker"]


class PlanFailed(CacdError):
    pass


class Planner:
    def __init__(self, demand: Demand | None, options: PlanOptions) -> None:
        self.inputs = _inputs(demand, options)
        self._pickled_demand = pickle.dumps(demand)

    async def decide(self, snapshot: Snapshot) -> Decision:
        """Cancelling this ends the process."""
        try:
            async with asyncio.timeout(limits.PLAN_TIMEOUT):
                result = await _run_worker(chain([self._pickled_demand], pieces_of(snapshot)))
        except OSError as error:
            raise PlanFailed(f"the planner's process: {describe(error)}") from None
        if isinstance(result, str):
            raise PlanFailed(result)
        return result


async def _run_worker(request: Iterable[bytes]) -> Decision | str:
    # The worker has its own session, so Ctrl-C reaches only the coordinator, which ends it.
    worker = await asyncio.create_subprocess_exec(
        *_COMMAND, stdin=PIPE, stdout=PIPE, start_new_session=True
    )
    assert worker.stdin
    assert worker.stdout
    try:
        # The pipe stays open afterwards: its end tells the worker that we died.
        async for piece in paced(request):
            if worker.stdin.is_closing():
                raise BrokenPipeError
            worker.stdin.write(piece)
            await worker.stdin.drain()
        answer = Assembly(await _read_piece(worker.stdout))
        while piece := await _read_piece(worker.stdout):
            answer.add(piece)
            await asyncio.sleep(0)
        return cast(Decision | str, answer.value)
    except (ConnectionError, EOFError):
        return f"the planner's process ended with status {await worker.wait()}"
    finally:
        with suppress(ProcessLookupError):
            worker.kill()
        worker.stdin.close()
        await worker.wait()


async def _read_piece(pipe: asyncio.StreamReader) -> bytes:
    return await pipe.readexactly(*LENGTH.unpack(await pipe.readexactly(LENGTH.size)))


def _inputs(demand: Demand | None, options: PlanOptions) -> PlanInputs:
    digest = sha256(repr((options.profile, options.cap, options.routing)).encode())
    if demand is None:
        return PlanInputs(digest.digest()[:16])
    digest.update(repr(demand.names).encode())
    for column in (demand.src, demand.dst, demand.weight, demand.sent, demand.received):
        digest.update(column.tobytes())
    return PlanInputs(digest.digest()[:16], frozenset(demand.with_peer_names().names))

"""Plans are made in a process of their own, so that the event loop never waits for one."""

import asyncio
import pickle
import sys
from asyncio.subprocess import PIPE
from contextlib import suppress
from hashlib import sha256

from cacd_bootstrap import limits
from cacd_bootstrap.core.replanning import PlanInputs
from cacd_bootstrap.planning.demand import Demand
from cacd_bootstrap.planning.planner import PlanOptions
from cacd_bootstrap.planning.review import Decision, Review
from cacd_node.errors import CacdError
from cacd_node.wire.stream import describe

# -P keeps the working directory out of the module path.
_COMMAND = [sys.executable, "-P", "-m", "cacd_bootstrap.runtime.plan_worker"]


class PlanFailed(CacdError):
    pass


class Planner:
    def __init__(self, demand: Demand | None, options: PlanOptions) -> None:
        self.inputs = _inputs(demand, options)
        self._pickled_demand = pickle.dumps(demand)

    async def decide(self, review: Review) -> Decision:
        """Cancelling this ends the process."""
        job = pickle.dumps(review)
        try:
            async with asyncio.timeout(limits.PLAN_TIMEOUT):
                answer = await _run_worker(self._pickled_demand + job)
        except OSError as error:
            raise PlanFailed(f"the planner's process: {describe(error)}") from None
        result: Decision | str = pickle.loads(answer)
        if isinstance(result, str):
            raise PlanFailed(result)
        return result


async def _run_worker(request: bytes) -> bytes:
    # The worker has its own session, so Ctrl-C reaches only the coordinator, which ends it.
    worker = await asyncio.create_subprocess_exec(
        *_COMMAND, stdin=PIPE, stdout=PIPE, start_new_session=True
    )
    assert worker.stdin
    assert worker.stdout
    try:
        worker.stdin.write(request)  # the pipe stays open: its end tells the worker that we died
        answer = await worker.stdout.read()
        if status := await worker.wait():
            raise PlanFailed(f"the planner's process ended with status {status}")
        return answer
    finally:
        with suppress(ProcessLookupError):
            worker.kill()
        worker.stdin.close()
        await worker.wait()


def _inputs(demand: Demand | None, options: PlanOptions) -> PlanInputs:
    digest = sha256(repr((options.profile, options.cap, options.routing)).encode())
    if demand is None:
        return PlanInputs(digest.digest()[:16])
    digest.update(repr(demand.names).encode())
    for column in (demand.src, demand.dst, demand.weight, demand.sent, demand.received):
        digest.update(column.tobytes())
    return PlanInputs(digest.digest()[:16], frozenset(demand.with_peer_names().names))

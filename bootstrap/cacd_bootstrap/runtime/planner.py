"""Plans are made in a process of their own, so that the event loop never waits for one."""

import asyncio
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from hashlib import sha256
from subprocess import PIPE, Popen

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

    async def decide(self, review: Callable[[], Review]) -> Decision:
        """Cancelling this ends the process."""
        try:
            async with asyncio.timeout(limits.PLAN_TIMEOUT):
                result = await self._run_worker(review)
        except OSError as error:
            raise PlanFailed(f"the planner's process: {describe(error)}") from None
        if isinstance(result, str):
            raise PlanFailed(result)
        return result

    async def _run_worker(self, review: Callable[[], Review]) -> Decision | str:
        # The worker has its own session, so Ctrl-C reaches only the coordinator, which ends it.
        worker = Popen(_COMMAND, stdin=PIPE, stdout=PIPE, start_new_session=True)  # noqa: ASYNC220
        talk = asyncio.create_task(asyncio.to_thread(self._converse, worker, review))
        try:
            return await asyncio.shield(talk)
        finally:
            worker.kill()
            await asyncio.wait([talk])  # A thread cannot be cancelled, and this one reaps it.

    def _converse(self, worker: "Popen[bytes]", review: Callable[[], Review]) -> Decision | str:
        """Pickling straight to a pipe lets the event loop run at each write, and likewise back."""
        assert worker.stdin
        assert worker.stdout
        # The pipe stays open meanwhile: its end tells the worker that we died.
        with suppress(BrokenPipeError, EOFError, pickle.UnpicklingError), worker:
            worker.stdin.write(self._pickled_demand)
            pickle.dump(review(), worker.stdin)
            worker.stdin.flush()
            result: Decision | str = pickle.load(worker.stdout)
            return result
        return f"the planner's process ended with status {worker.wait()}"


def _inputs(demand: Demand | None, options: PlanOptions) -> PlanInputs:
    digest = sha256(repr((options.profile, options.cap, options.routing)).encode())
    if demand is None:
        return PlanInputs(digest.digest()[:16])
    digest.update(repr(demand.names).encode())
    for column in (demand.src, demand.dst, demand.weight, demand.sent, demand.received):
        digest.update(column.tobytes())
    return PlanInputs(digest.digest()[:16], frozenset(demand.with_peer_names().names))

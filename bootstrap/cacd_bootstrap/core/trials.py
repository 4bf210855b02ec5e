"""Has one peer dial another and time it. Only such an authenticated dial decides anything."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import count

from cacd_bootstrap import limits
from cacd_bootstrap.core.effects import Outbox
from cacd_bootstrap.core.membership import Membership
from cacd_node.wire.control import Measure, Measured

OnResult = Callable[[Measured | None], None]  # None: the dialler did not report


@dataclass
class _Trial:
    dialler: str
    candidates: list[str]
    on_result: OnResult
    sweeps: int = 0


class Trials:
    """The limits on surveys and rechecks bound this table."""

    def __init__(self, members: Membership, outbox: Outbox) -> None:
        self._members = members
        self._outbox = outbox
        self._numbers = count(1)
        self._trials: dict[int, _Trial] = {}

    def start(self, dialler: str, target: str, candidates: list[str], on_result: OnResult) -> None:
        control, number = self._members[dialler].control, next(self._numbers)
        assert control, "only a connected peer is asked"
        self._trials[number] = _Trial(dialler, candidates, on_result)
        self._outbox.send(control.id, Measure(number=number, name=target, candidates=candidates))

    def reported(self, name: str, result: Measured) -> None:
        """A dialler may lie about a time, but cannot give another peer a new address."""
        trial = self._trials.get(result.number)
        if trial and trial.dialler == name and result.address in (None, *trial.candidates):
            self._trials.pop(result.number).on_result(result)

    def disconnected(self, name: str) -> None:
        self._give_up(lambda trial: trial.dialler == name)

    def sweep(self) -> None:
        for trial in self._trials.values():
            trial.sweeps += 1
        self._give_up(lambda trial: trial.sweeps > limits.MEASURE_SWEEPS)

    def _give_up(self, is_over: Callable[[_Trial], bool]) -> None:
        for number in [number for number, trial in self._trials.items() if is_over(trial)]:
            self._trials.pop(number).on_result(None)

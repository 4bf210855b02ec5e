"""Measures the round trip to another peer for the coordinator, which finds the zones from that."""

from dataclasses import dataclass, field
from functools import partial

from cacd_node import limits
from cacd_node.core.context import Alarm, Context
from cacd_node.core.control.membership import Membership
from cacd_node.core.effects import Close, Write
from cacd_node.core.link.races import Races, Winner
from cacd_node.wire.control import ON_LINK, Measure, Measured, Ping, Pong
from cacd_node.wire.model import addresses_of, decode


@dataclass(slots=True)
class _Trial:
    number: int
    winner: Winner
    alarm: Alarm
    pings: int = 0
    samples: list[float] = field(default_factory=list)


class Trials:
    def __init__(self, context: Context, races: Races, membership: Membership) -> None:
        self._context = context
        self._races = races
        self._membership = membership
        self._under_way = 0
        self._trials: dict[int, _Trial] = {}  # by connection

    def start(self, order: Measure) -> None:
        """Beyond the limit there is no answer, so the coordinator asks another peer."""
        if self._under_way < limits.MAX_TRIALS:
            self._under_way += 1
            addresses, raced = addresses_of(order.candidates), partial(self._raced, order.number)
            self._races.start(order.name, addresses, limits.TRIAL_TIMEOUT, raced)

    def owns(self, connection: int) -> bool:
        return connection in self._trials

    def received(self, connection: int, frames: list[bytes]) -> None:
        trial = self._trials[connection]
        for frame in filter(None, frames):
            if isinstance(pong := decode(ON_LINK, frame), Pong):
                trial.samples.append(min(self._context.age_of(pong.stamp), limits.CONNECT_TIMEOUT))
        is_near = trial.samples and min(trial.samples) <= limits.NEAR / 2
        if is_near or len(trial.samples) >= limits.TRIAL_PINGS:
            self._hang_up(connection)

    def closed(self, connection: int, reason: str) -> None:
        trial = self._trials.pop(connection)
        trial.alarm.clear()
        round_trip = least_round_trip(trial.samples, trial.winner.kernel_round_trip)
        if round_trip is None:
            self._report(Measured(number=trial.number, address=None, trouble=reason))
        else:
            address = str(trial.winner.address)
            self._report(Measured(number=trial.number, address=address, round_trip=round_trip))

    def _raced(self, number: int, outcome: Winner | str) -> None:
        if isinstance(outcome, str):
            self._report(Measured(number=number, address=None, trouble=outcome))
        else:
            alarm = Alarm(self._context, partial(self._ping, outcome.connection))
            self._trials[outcome.connection] = _Trial(number, outcome, alarm)
            self._ping(outcome.connection)

    def _ping(self, connection: int) -> None:
        trial = self._trials[connection]
        if trial.pings == limits.TRIAL_PINGS:
            self._hang_up(connection)
            return
        trial.pings += 1
        self._context.effects.append(Write(connection, Ping(stamp=self._context.stamp).encode()))
        is_last = trial.pings == limits.TRIAL_PINGS
        trial.alarm.after(limits.TRIAL_TIMEOUT if is_last else limits.TRIAL_PING_INTERVAL)

    def _hang_up(self, connection: int) -> None:
        self._context.effects.append(Close(connection, True))
        self.closed(connection, "it does not answer")

    def _report(self, result: Measured) -> None:
        self._under_way -= 1
        self._membership.send(result)


def least_round_trip(samples: list[float], kernel: float | None) -> float | None:
    """Pings also count the time that two busy hosts take. The kernel sees only as far as a proxy.

    So the pings count if they agree with each other, and the kernel's figure if they do not.
    """
    if kernel is None or kernel > limits.CONNECT_TIMEOUT:
        return min(samples, default=None)
    least = min(samples, default=kernel)
    agreeing = sum(each <= limits.STEADY_SAMPLES * least for each in samples)
    return least if 2 * agreeing > limits.TRIAL_PINGS else min(least, kernel)

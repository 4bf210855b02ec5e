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
    began: float
    lag: float = 0  # how late its pings have left, on average
    ticks: int = 0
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
        """TLS 1.3 lets a dialler finish first, so only a pong shows that it was let in."""
        trial = self._trials.pop(connection)
        trial.alarm.clear()
        if not trial.samples:
            self._report(Measured(number=trial.number, address=None, trouble=reason))
        else:
            address = str(trial.winner.address)
            round_trip = least_round_trip(trial.samples, trial.winner.kernel_round_trip, trial.lag)
            self._report(Measured(number=trial.number, address=address, round_trip=round_trip))

    def _raced(self, number: int, outcome: Winner | str) -> None:
        if isinstance(outcome, str):
            self._report(Measured(number=number, address=None, trouble=outcome))
        else:
            alarm = Alarm(self._context, partial(self._ping, outcome.connection))
            self._trials[outcome.connection] = _Trial(number, outcome, alarm, self._context.now)
            self._ping(outcome.connection)

    def _ping(self, connection: int) -> None:
        """The wait for the last pong is counted in ticks, as a link's silence is."""
        trial = self._trials[connection]
        trial.ticks += 1
        if trial.ticks <= limits.TRIAL_PINGS:
            if pauses := trial.ticks - 1:
                trial.lag = (self._context.now - trial.began) / pauses - limits.TRIAL_PING_INTERVAL
            ping = Ping(stamp=self._context.stamp)
            self._context.effects.append(Write(connection, ping.encode()))
            trial.alarm.after(limits.TRIAL_PING_INTERVAL)
        elif (trial.ticks - limits.TRIAL_PINGS) * limits.LINK_TICK < limits.CONNECT_TIMEOUT:
            trial.alarm.after(limits.LINK_TICK)
        else:
            self._hang_up(connection)

    def _hang_up(self, connection: int) -> None:
        self._context.effects.append(Close(connection, True))
        self.closed(connection, "it does not answer")

    def _report(self, result: Measured) -> None:
        self._under_way -= 1
        self._membership.send(result)


def least_round_trip(samples: list[float], kernel: float | None, lag: float = 0) -> float:
    """Pings also count the time that two busy hosts take. The kernel sees only as far as a proxy.

    So the pings count if they agree with each other, and the kernel's figure if they do not.
    Nor do they count on a host whose own timers lag, since a steady load delays them all alike.
    """
    least = min(samples)
    agreeing = sum(each <= limits.STEADY_SAMPLES * least for each in samples)
    is_distance = 2 * agreeing > limits.TRIAL_PINGS and lag <= limits.HARMLESS_LAG
    return least if kernel is None or is_distance else min(least, kernel)

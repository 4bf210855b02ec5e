"""Dials a peer's addresses one shortly after another, and keeps the first at which it answers.

Every site uses the same private addresses, so only the certificate tells who has answered.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from cacd_node import limits
from cacd_node.core.context import Alarm, Context
from cacd_node.core.effects import Close, Dial, PunchRole
from cacd_node.trust.certificates import holder_of
from cacd_node.wire.names import Address


class Winner(NamedTuple):
    connection: int
    key: bytes
    address: Address
    kernel_round_trip: float | None


@dataclass(slots=True, eq=False)
class Race:
    name: str
    untried: list[Address]
    timeout: float  # counted from the last dial
    finished: Callable[[Winner | str], None]  # Text says why no address led to the peer.
    punch: PunchRole | None
    alarm: Alarm = field(init=False)
    waited: float = 0  # It is counted in ticks, so that a busy host does not blame the network.
    dials: dict[int, Address] = field(default_factory=dict)
    errors: dict[Address, str] = field(default_factory=dict)


class Races:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._races: dict[int, Race] = {}  # by connection

    def __len__(self) -> int:
        return len(self._races)

    def start(
        self,
        name: str,
        addresses: Iterable[Address],
        timeout: float,
        finished: Callable[[Winner | str], None],
        punch: PunchRole | None = None,
    ) -> Race:
        """`finished` is called once, and never from within this call."""
        others = [each for each in addresses if each not in self._context.addresses]
        race = Race(name, others, timeout, finished, punch)
        race.alarm = Alarm(self._context, lambda: self._tick(race))
        race.alarm.after(0)
        return race

    def cancel(self, race: Race) -> None:
        race.alarm.clear()
        for connection in race.dials:
            del self._races[connection]
            self._context.effects.append(Close(connection, False))
        race.dials.clear()

    def owns(self, connection: int) -> bool:
        return connection in self._races

    def answered(self, connection: int) -> None:
        """TCP is up, so a host is there. It may only be too busy to finish TLS soon."""
        race = self._races[connection]
        race.timeout = max(race.timeout, limits.CONNECT_TIMEOUT)

    def connected(self, connection: int, certificate: bytes, round_trip: float | None) -> None:
        race, (name, key) = self._races[connection], holder_of(certificate)
        if name != race.name:
            self._context.effects.append(Close(connection, True))
            self.closed(connection, f"{name} answers at its address")
            return
        del self._races[connection]
        address = race.dials.pop(connection)
        self.cancel(race)
        race.finished(Winner(connection, key, address, round_trip))

    def closed(self, connection: int, reason: str) -> None:
        race = self._races.pop(connection)
        race.errors[race.dials.pop(connection)] = reason
        if race.untried or not race.dials:
            self._advance(race)

    def _tick(self, race: Race) -> None:
        if race.untried or not race.dials or race.waited >= race.timeout:
            self._advance(race)
        else:
            race.waited += limits.DIAL_STAGGER
            race.alarm.after(limits.DIAL_STAGGER)

    def _advance(self, race: Race) -> None:
        if race.untried:
            connection, address = next(self._context.ids), race.untried.pop(0)
            self._races[connection], race.dials[connection] = race, address
            self._context.effects.append(Dial(connection, address, False, race.punch))
            race.alarm.after(limits.DIAL_STAGGER)
            return
        errors = race.errors | dict.fromkeys(race.dials.values(), "timed out")
        self.cancel(race)
        texts = [f"{at}: {why}" if len(errors) > 1 else why for at, why in errors.items()]
        race.finished("; ".join(texts)[: limits.MAX_REASON // 2] or "it has no address to dial")

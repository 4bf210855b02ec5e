"""Which of the coordinator's addresses to dial next, when, and how long to wait there.

At most one leads. A standby closes the connection at once, and a frozen or lost host says nothing.
So a round tries every address without a pause, and the back-off comes only between rounds.
"""

from collections import Counter

from cacd_node import limits
from cacd_node.core.backoff import Backoff
from cacd_node.core.context import Context, log
from cacd_node.wire.names import Address


class Coordinators:
    def __init__(self, context: Context, addresses: tuple[Address, ...]) -> None:
        self._addresses = list(dict.fromkeys(addresses))  # the one in use comes first
        self._backoff = Backoff(context)
        self._untried = len(self._addresses)  # in this round
        self._silences: Counter[Address] = Counter()
        self._silent = False  # the one in use, just now
        self._reasons: dict[Address, str] = {}
        self._logged: dict[Address, str] = {}

    @property
    def current(self) -> Address:
        return self._addresses[0]

    @property
    def reason(self) -> str:
        reasons = self._reasons or {self.current: "no answer yet"}
        return "; ".join(f"{address}: {reason}" for address, reason in sorted(reasons.items()))

    def timeout_pulses(self, *, greeted: bool) -> int:
        """The pulses that may pass in silence. It grows, in case the leader is only slow."""
        if len(self._addresses) == 1:
            return limits.DEAD_PULSES
        silences = self._silences[self.current]
        least = limits.FAILOVER_PULSES if greeted else 0
        return min(max(least, silences - 1), limits.DEAD_PULSES)

    def timed_out(self) -> None:
        self._silences[self.current] += 1
        self._silent = True

    def succeeded(self) -> None:
        self._backoff.succeeded()
        self._untried = len(self._addresses)
        for table in (self._silences, self._reasons, self._logged):
            table.clear()

    def failed(self, reason: str, *, greeted: bool) -> float:
        """Returns the pause before dialling `current`, which is 0 within a round."""
        answered, self._silent = greeted and not self._silent, False
        if answered:  # it led a moment ago, so the others have nothing to add
            self._reasons, self._untried = {self.current: reason}, 0
        else:
            self._reasons[self.current] = reason
            self._addresses.append(self._addresses.pop(0))
            self._untried -= 1
        if self._untried:
            return 0
        self._untried = len(self._addresses)
        for address, cause in self._reasons.items():
            if self._logged.get(address) != cause:
                self._logged[address] = cause
                log.warning("waiting for the coordinator at %s: %s", address, cause)
        return self._backoff.next_delay()

"""How much the application sends to each peer: the demand that the overlay is planned from."""

from operator import sub

from cacd_node import limits
from cacd_node.core.context import Context
from cacd_node.wire.control import Report


class Meter:
    """A Misra-Gries summary: any number of rare destinations cannot push a heavy one out."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._counts: dict[str, int] = {}
        self._since = context.now
        self._reported = (0, 0, 0)

    def count(self, dst: str, size: int, messages: int = 1) -> None:
        """A large message counts once for each packet that it fills."""
        counts = self._counts
        counts[dst] = counts.get(dst, 0) + messages + size // limits.CHUNK_BYTES
        if len(counts) > 2 * limits.MAX_REPORT_NAMES:
            self._trim()

    def take(self, pause: float = 0) -> dict[str, float]:
        """The heaviest counts since the last call. After a long gap, only a recent part of them."""
        self._counts.pop(self._context.name, None)
        if len(self._counts) > limits.MAX_REPORT_NAMES:
            self._trim()
        longest = limits.LONGEST_REPORT_SPAN + pause
        part = longest / max(self._context.now - self._since, longest)
        counts, self._counts, self._since = self._counts, {}, self._context.now
        return {dst: count * part for dst, count in counts.items()}

    def report(self, pause: float = 0) -> Report | None:
        """What has happened since the last one, if anything has."""
        context = self._context
        totals = (context.hops.count, int(context.hops.sum), context.counters["packets_relayed"])
        delivered, hops, relayed = map(sub, totals, self._reported)
        self._reported, sent = totals, self.take(pause)
        if not (sent or delivered or relayed):
            return None
        return Report(sent=sent, delivered=delivered, hops=hops, relayed=relayed)

    def _trim(self) -> None:
        cut = sorted(self._counts.values(), reverse=True)[limits.MAX_REPORT_NAMES]
        self._counts = {dst: count - cut for dst, count in self._counts.items() if count > cut}

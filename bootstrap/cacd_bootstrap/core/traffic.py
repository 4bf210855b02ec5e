"""What peers have reported since the last sample. It is for operators; no plan depends on it."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

from cacd_bootstrap import limits
from cacd_node.overlay.topology import Pair
from cacd_node.wire.control import Report


@dataclass
class Traffic:
    sent: Counter[Pair] = field(default_factory=Counter)
    delivered: int = 0
    hops: int = 0  # summed over the delivered messages
    relayed: Counter[str] = field(default_factory=Counter)  # packets, by the peer that relayed them

    def add(self, src: str, counts: Mapping[str, float], report: Report) -> None:
        if len(self.sent) < limits.MAX_SAMPLE_PAIRS:
            self.sent.update({(src, dst): count for dst, count in counts.items() if count})
        self.delivered += report.delivered
        self.hops += report.hops
        self.relayed[src] += report.relayed

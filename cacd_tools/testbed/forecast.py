"""The hops that the model gives for the messages sent, each under the plan then in force."""

from collections import Counter
from typing import Any

from cacd_node.overlay.layout import Layout
from cacd_node.overlay.ring import Segment
from cacd_node.overlay.router import Model
from cacd_node.overlay.topology import Pair, Topology


class Forecast:
    """A plan is the admin API's topology. Routing is put off, so that it slows no traffic."""

    def __init__(self, plan: dict[str, Any]) -> None:
        self._unrouted: Counter[Pair] = Counter()
        self._messages = 0
        self._hops = 0
        self._adopt(plan)

    def follow(self, plan: dict[str, Any]) -> None:
        if plan["epoch"] != self._epoch:
            self._route_all()
            self._adopt(plan)

    def count(self, src: str, dst: str) -> None:
        self._unrouted[src, dst] += 1

    def mean_hops(self) -> float | None:
        self._route_all()
        return self._hops / self._messages if self._messages else None

    def _adopt(self, plan: dict[str, Any]) -> None:
        segments = {peer["name"]: Segment(peer["start"], peer["length"]) for peer in plan["peers"]}
        self._epoch = plan["epoch"]
        self.routing = plan["routing"]
        self.topology = Topology(Layout(segments), plan["direct"])

    def _route_all(self) -> None:
        model, placed = Model(self.topology, self.routing), self.topology.adjacent
        for src, dst in sorted(self._unrouted, key=lambda pair: pair[1]):
            if src in placed and dst in placed and (route := model.route(src, dst)):
                self._messages += self._unrouted[src, dst]
                self._hops += self._unrouted[src, dst] * (len(route) - 1)
        self._unrouted.clear()

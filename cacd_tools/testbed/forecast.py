"""The hops that the model gives: for the messages sent, and for a plan that knows the demand."""

import asyncio
from collections import Counter
from typing import Any

from cacd_bootstrap.planning.demand import Demand
from cacd_bootstrap.planning.planner import PlanOptions
from cacd_bootstrap.planning.scoring import Scorer
from cacd_node.overlay.router import Model
from cacd_node.overlay.topology import Pair
from cacd_tools.model.network import ONE_LAN, Hosts
from cacd_tools.model.routes import route_all
from cacd_tools.model.traffic import Traffic
from cacd_tools.model.zoning import ZonedPlan, plan_for
from cacd_tools.testbed.plans import topology_of
from cacd_tools.testbed.timeline import Event

ZONED_PAIRS = 5_000  # each costs a run of the router, and the traffic waits for them


def informed_hops(demand: Demand, options: PlanOptions, hosts: Hosts = ONE_LAN) -> float:
    plan = plan_for(demand, options, hosts)
    if isinstance(plan, ZonedPlan):  # the scorer's short cuts hold only inside one ring
        traffic = Traffic.of(demand, ZONED_PAIRS, options.seed)
        return route_all(plan.topology, options.routing, traffic).epl
    return Scorer(demand, options.routing).expected_hops(plan.topology)


class Forecast:
    """Each message under the plan in force when it was sent. A plan is the admin API's topology."""

    def __init__(self, plan: dict[str, Any], hosts: Hosts = ONE_LAN) -> None:
        self.hosts = hosts
        self._unrouted: Counter[Pair] = Counter()
        self._past: list[tuple[Model, str, str, int]] = []  # unrouted pairs of past plans
        self._messages = 0
        self._hops = 0
        self._round_trips = self._straight_trips = 0.0
        self._adopt(plan)

    def follow(self, plan: dict[str, Any]) -> Event | None:
        """What has changed, if anything. Call `catch_up` afterwards."""
        if plan["epoch"] == self._epoch:
            return None
        before, layout = self.topology, self._layout
        self._close_plan()
        self._adopt(plan)
        if self._layout != layout:
            return "replan"
        if self.topology.adjacent.keys() != before.adjacent.keys():
            return "members"
        return "relink" if set(self.topology.direct) != set(before.direct) else None

    def count(self, src: str, dst: str) -> None:
        self._unrouted[src, dst] += 1

    async def catch_up(self) -> None:
        """Routes are computed one at a time, so that the traffic never waits for long."""
        while self._past:
            self._route_one()
            await asyncio.sleep(0)

    def mean_hops(self) -> float | None:
        self._route_the_rest()
        return self._hops / self._messages if self._messages else None

    def stretch(self) -> float | None:
        self._route_the_rest()
        return self._round_trips / self._straight_trips if self._straight_trips else None

    def _route_the_rest(self) -> None:
        self._close_plan()
        while self._past:
            self._route_one()

    def _adopt(self, plan: dict[str, Any]) -> None:
        self._epoch, self._layout = plan["epoch"], plan["layout"]
        self.routing = plan["routing"]
        # The coordinator tries direct links between two NATs, which these do not let through.
        direct = [link for link in plan["direct"] if self.hosts.can_link(*link)]
        self.topology = topology_of(plan | {"direct": direct})

    def _close_plan(self) -> None:
        model, placed = Model(self.topology, self.routing), self.topology.adjacent
        self._past += [
            (model, src, dst, self._unrouted[src, dst])
            for src, dst in sorted(self._unrouted, key=lambda pair: pair[1])
            if src in placed and dst in placed
        ]
        self._unrouted.clear()

    def _route_one(self) -> None:
        model, src, dst, messages = self._past.pop()
        if route := model.route(src, dst):
            self._messages += messages
            self._hops += messages * (len(route) - 1)
            if all(name in self.hosts.places for name in route):  # a user's own peer has no place
                self._round_trips += messages * self.hosts.round_trip(route)
                self._straight_trips += messages * self.hosts.round_trip((src, dst))

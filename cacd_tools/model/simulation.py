"""Plan, route the traffic, and sum it up in the object that `cacd simulate --json` prints."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from statistics import fmean
from typing import Any, NamedTuple

from cacd_bootstrap.planning.demand import Demand
from cacd_bootstrap.planning.direct import LINKS_PER_PEER
from cacd_bootstrap.planning.planner import PlanOptions
from cacd_node.overlay.router import Routing
from cacd_node.overlay.topology import Topology
from cacd_tools.model import fairness, graph
from cacd_tools.model.baselines import Baseline, baselines
from cacd_tools.model.failures import Delivery, Faults, deliver
from cacd_tools.model.lower_bound import LowerBound, lower_bound
from cacd_tools.model.network import ONE_LAN, Hosts, Network
from cacd_tools.model.routes import Routes, affordable_pairs, route_all, shortest_epl
from cacd_tools.model.traffic import Traffic
from cacd_tools.model.zoning import plan_for

MOST_PAIRS = 30_000  # about three seconds of routing
MESSAGES_UNDER_FAILURE = 10_000
_PAPER_LINKS_PER_PEER = 4

Report = dict[str, Any]


@dataclass(frozen=True)
class Scenario:
    demand: Demand  # what is planned for
    scored: Demand  # what is routed, between the same peers
    options: PlanOptions
    routing: Routing
    faults: Faults
    network: Network = field(default_factory=Network)


class _Run(NamedTuple):
    intact_epl: float
    delivery: Delivery
    pairs: int
    sampled: bool
    baselines: dict[str, Baseline]
    links: int
    max_degree: int


def simulate(scenario: Scenario, count: int, finished: Callable[[int], None]) -> Report:
    """Hops and delivery are means over `count` seeds. The rest describes the first one's plan."""
    runs = []
    described: Report = {}
    for number in range(count):
        options = replace(scenario.options, seed=scenario.options.seed + number)
        hosts = scenario.network.hosts(scenario.demand.names, options.seed)
        topology = plan_for(scenario.demand, options, hosts).topology
        traffic = Traffic.of(scenario.scored, affordable_pairs(topology, MOST_PAIRS), options.seed)
        routes = route_all(topology, scenario.routing, traffic)
        delivery = _delivery(scenario, topology, hosts, traffic, routes, options.seed)
        others = baselines(scenario.demand, scenario.scored, options)
        pairs, size = len(traffic.weight), (topology.link_count, topology.max_degree)
        runs.append(_Run(routes.epl, delivery, pairs, traffic.sampled, others, *size))
        described = described or _describe(topology, hosts, scenario.scored, routes)
        finished(number + 1)
    return {**described, **_summarise(scenario, runs)}


def _delivery(
    scenario: Scenario,
    topology: Topology,
    hosts: Hosts,
    traffic: Traffic,
    intact: Routes,
    seed: int,
) -> Delivery:
    if scenario.faults == Faults() and hosts == ONE_LAN:
        return Delivery(1.0, 1.0, intact.epl, shortest_epl(topology, traffic))
    messages = affordable_pairs(topology, MESSAGES_UNDER_FAILURE)
    routing, faults = scenario.routing, scenario.faults
    return deliver(topology, routing, traffic, faults, seed=seed, messages=messages, hosts=hosts)


def _describe(topology: Topology, hosts: Hosts, scored: Demand, routes: Routes) -> Report:
    degrees, busy = graph.degrees(topology, scored.names), scored.activity
    groups = fairness.by_activity(busy, degrees, routes.relayed)
    return {
        "nodes": len(scored.names),
        "links": topology.link_count,
        "direct_links": len(topology.direct),
        "blocked_links": sum(not hosts.can_link(*link) for link in topology.links()),
        "zones": len(set(map(topology.zone_of, scored.names))),
        "leaves": len(topology.leaves),
        "places": sorted(set(hosts.places.values())),
        "min_degree": int(degrees.min()),
        "mean_degree": float(degrees.mean()),
        "max_degree": topology.max_degree,
        "max_relay_load": float(routes.relayed.max()),
        "relay_correlation": fairness.correlation(busy, routes.relayed),
        "by_activity": [group._asdict() for group in groups],
        "cuts": [cut._asdict() for cut in graph.smallest_cuts(topology, scored.names, busy)],
    }


def _lower_bound(scenario: Scenario, runs: list[_Run]) -> LowerBound:
    """For the profile's budget, or for what a plan has where bridges and homes exceed that."""
    peers, cap = len(scenario.scored.names), scenario.options.cap
    budget = peers * (LINKS_PER_PEER if cap else _PAPER_LINKS_PER_PEER)
    links = max(budget, *(run.links for run in runs))
    max_degree = max(cap or peers - 1, *(run.max_degree for run in runs))
    return lower_bound(scenario.scored, links, max_degree)


def _summarise(scenario: Scenario, runs: list[_Run]) -> Report:
    scored = scenario.scored
    mean = Delivery(*map(fmean, zip(*(run.delivery for run in runs), strict=True)))
    intact = [run.intact_epl for run in runs]
    bound = scored.entropy + 2
    return {
        "entropy": scored.entropy,
        "source_entropy": scored.source_entropy,
        "destination_entropy": scored.destination_entropy,
        "epl": mean.hops / mean.delivered if mean.delivered else None,
        "shortest_epl": mean.shortest_hops / mean.delivered if mean.delivered else None,
        "stretch": mean.round_trips / mean.straight_trips if mean.straight_trips else None,
        "delivered": mean.delivered,
        "reachable": mean.reachable,
        "intact_epl": fmean(intact),
        "worst_intact_epl": max(intact),
        "lower_bound": _lower_bound(scenario, runs)._asdict(),
        "bound": bound,
        "bound_holds": max(intact) < bound,
        "profile": scenario.options.profile,
        "routing": scenario.routing,
        **scenario.faults._asdict(),
        "behind_nat": scenario.network.behind_nat,
        "runs": len(runs),
        "pairs": runs[0].pairs,
        "sampled": any(run.sampled for run in runs) or scenario.faults.fail_links > 0,
        "baselines": {
            key: first._replace(epl=fmean(run.baselines[key].epl for run in runs))._asdict()
            for key, first in runs[0].baselines.items()
        },
    }

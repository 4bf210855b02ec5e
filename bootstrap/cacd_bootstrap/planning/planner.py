"""From demand to a place on the ring for every peer."""

from dataclasses import dataclass
from random import Random
from typing import Literal

from cacd_bootstrap.planning.demand import Demand, alphabetical
from cacd_node.overlay.layout import Layout
from cacd_node.overlay.ring import BITS
from cacd_node.overlay.router import Routing
from cacd_node.overlay.topology import Topology

Profile = Literal["adaptive", "paper"]


@dataclass(frozen=True)
class PlanOptions:
    profile: Profile = "paper"
    max_degree: int | None = None  # None: 64 for the adaptive profile, and no limit for the paper's
    routing: Routing = "greedy"
    seed: int = 0
    shift: int | None = None  # the point where the first segment starts; None draws one
    keep_order: bool = False  # the demand's order of peers instead of a shuffled one


@dataclass(frozen=True)
class Plan:
    topology: Topology
    shift: int


def plan(demand: Demand, options: PlanOptions) -> Plan:
    """The paper's layout: each peer's length is its share of the lower-entropy marginal."""
    rng = Random(options.seed)
    drawn = rng.getrandbits(BITS)  # always drawn, so that giving a shift leaves the order alone
    shift = drawn if options.shift is None else options.shift
    if options.keep_order:
        order = list(range(len(demand.names)))
    else:
        order = alphabetical(demand.names)
        rng.shuffle(order)
    names = [demand.names[index] for index in order]
    layout = Layout.from_weights(names, demand.marginal[order].tolist(), shift)
    return Plan(Topology(layout), shift)

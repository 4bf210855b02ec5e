"""From demand to a place on the ring for every peer."""

from random import Random

from cacd_bootstrap.planning import orders
from cacd_bootstrap.planning.adaptive import plan_adaptively
from cacd_bootstrap.planning.demand import Demand
from cacd_bootstrap.planning.options import Plan, PlanOptions, Profile
from cacd_node.overlay.layout import Layout
from cacd_node.overlay.ring import BITS
from cacd_node.overlay.topology import Topology

__all__ = ["Plan", "PlanOptions", "Profile", "plan"]


def plan(demand: Demand, options: PlanOptions) -> Plan:
    """The same demand and options always give the same plan."""
    if options.cap is None:
        return _plan_like_the_paper(demand, options)
    return plan_adaptively(demand, options, options.cap)


def _plan_like_the_paper(demand: Demand, options: PlanOptions) -> Plan:
    """Each peer's length is its share of the lower-entropy marginal."""
    rng = Random(options.seed)
    drawn = rng.getrandbits(BITS)  # always drawn, so that giving a shift leaves the order alone
    shift = drawn if options.shift is None else options.shift
    kept = list(range(len(demand.names)))
    order = kept if options.keep_order else orders.shuffled(demand.names, rng)
    names = [demand.names[index] for index in order]
    layout = Layout.from_weights(names, demand.marginal[order].tolist(), shift)
    return Plan(Topology(layout), shift)

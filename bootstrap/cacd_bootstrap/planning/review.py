"""Decides whether to keep the overlay, move its direct links, or lay it out afresh."""

from dataclasses import dataclass, replace
from math import sqrt
from typing import Literal, NamedTuple

from cacd_bootstrap.planning.demand import Demand
from cacd_bootstrap.planning.direct import heavy_pairs, link_room, with_direct_links
from cacd_bootstrap.planning.measured import Evidence, Row, Split
from cacd_bootstrap.planning.planner import PlanOptions, plan
from cacd_bootstrap.planning.scoring import Scorer
from cacd_node.overlay.layout import Layout
from cacd_node.overlay.topology import Pair, Topology

# Gains are fractions of the expected hops.
RELINK_GAIN = 0.005  # a few links change, and no address
REPLAN_GAIN = 0.03  # it must beat relinking by this, since every link and address changes
CHANCE_HOPS = 1.5  # divided by sqrt(messages scored), about two standard errors of a gain
TRIAL_CANDIDATES = 4  # to estimate a re-plan's gain; the plan itself gets the full search

Action = Literal["keep", "relink", "replan"]


@dataclass(frozen=True)
class Review:
    layout: Layout
    direct: list[Pair]
    measured: list[Row]
    options: PlanOptions
    replan_because: str | None = None  # if set, this forces a full re-plan


class Hops(NamedTuple):
    """Expected hops as things are, with the direct links moved, and after a full re-plan."""

    kept: float
    relinked: float
    replanned: float


@dataclass(frozen=True)
class Decision:
    action: Action
    reason: str
    layout: Layout
    direct: list[Pair]  # the most useful first
    hops: Hops | None = None  # None: there is too little demand to tell

    def __str__(self) -> str:
        verb = {"keep": "no change", "relink": "moving direct links", "replan": "a full re-plan"}
        if self.hops is None:
            return f"{verb[self.action]}: {self.reason}"
        kept, relinked, replanned = self.hops
        return (
            f"{verb[self.action]}: {self.reason}; {kept:.2f} hops now, predicted gain "
            f"{1 - relinked / kept:.1%} by direct links, {1 - replanned / kept:.1%} by a re-plan"
        )


def within_cap(topology: Topology, options: PlanOptions) -> bool:
    """Joins and leaves ignore the cap, and a restart may change the options."""
    if topology.direct and not options.has_direct_links:
        return False
    return options.cap is None or topology.max_degree <= options.cap


def decide(review: Review, declared: Demand | None) -> Decision:
    options, current = review.options, Topology(review.layout, review.direct)
    evidence = Evidence(sorted(review.layout.names), review.measured, declared)
    split = evidence.split(options.seed) if len(review.layout) > 1 else None
    hops = _forecast(current, split, options) if split else None
    action, reason = _forced_action(review, current) or ("keep", "")
    if action != "replan" and split and hops and _pays_for_a_replan(hops, split):
        action, reason = "replan", "the demand has changed"
    elif action == "keep" and hops and hops.relinked < hops.kept * (1 - RELINK_GAIN):
        action, reason = "relink", "the demand has changed"
    if action == "keep":
        reason = "too little gain" if hops else "too little demand"
        return Decision(action, reason, review.layout, review.direct, hops)
    demand = evidence.demand()
    if action == "replan":
        chosen = plan(demand, options).topology
    else:
        chosen = _relinked(current, demand, options)
    return Decision(action, reason, chosen.layout, chosen.direct if evidence.exists else [], hops)


def _forced_action(review: Review, current: Topology) -> tuple[Action, str] | None:
    if review.replan_because:
        return "replan", review.replan_because
    if not within_cap(Topology(review.layout), review.options):
        return "replan", "a peer has more links than --max-degree"
    if not within_cap(current, review.options) or (current.direct and link_room(current) < 0):
        return "relink", "there are more than the limits allow"
    return None


def _pays_for_a_replan(hops: Hops, split: Split) -> bool:
    cheap = min(hops.kept, hops.relinked)
    return hops.replanned + CHANCE_HOPS / sqrt(split.unseen_messages) < cheap * (1 - REPLAN_GAIN)


def _forecast(current: Topology, split: Split, options: PlanOptions) -> Hops:
    score = Scorer(split.unseen, options.routing).expected_hops
    trial = plan(split.seen, replace(options, candidates=TRIAL_CANDIDATES)).topology
    return Hops(score(current), score(_relinked(current, split.seen, options)), score(trial))


def _relinked(current: Topology, demand: Demand, options: PlanOptions) -> Topology:
    if options.cap is None or not options.has_direct_links:
        return Topology(current.layout)
    return with_direct_links(current.layout, heavy_pairs(demand), options.cap, set(current.direct))

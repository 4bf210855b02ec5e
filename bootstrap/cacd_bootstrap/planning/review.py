"""Decides whether to keep the overlay, move its direct links, or lay it out afresh."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from math import sqrt
from typing import Literal, NamedTuple

from cacd_bootstrap.planning.demand import Demand
from cacd_bootstrap.planning.direct import capped_degree, link_room
from cacd_bootstrap.planning.measured import Evidence, Row, Split
from cacd_bootstrap.planning.planner import PlanOptions, plan
from cacd_bootstrap.planning.relinking import CHANCE_HOPS, RELINK_GAIN, Relinking
from cacd_bootstrap.planning.scoring import Scorer
from cacd_bootstrap.planning.search import is_searchable, searched
from cacd_bootstrap.planning.smoothing import smoothed
from cacd_bootstrap.planning.zoned import Savings
from cacd_node.overlay.layout import Layout
from cacd_node.overlay.topology import Pair, Topology
from cacd_node.overlay.zones import ZonedTopology, Zoning

# Gains are fractions of the expected hops.
REPLAN_GAIN = 0.03  # it must beat relinking by this, since every link and address changes
TRIAL_CANDIDATES = 4  # to estimate a re-plan's gain; the plan itself gets the full search
ZONED_RELINK_GAIN = 0.01  # of the time that a link for every pair would save

Action = Literal["keep", "relink", "replan"]


@dataclass(frozen=True)
class Review:
    layout: Layout
    direct: list[Pair]
    measured: list[Row]
    options: PlanOptions
    replan_because: str | None = None  # if set, this forces a full re-plan
    barred: Collection[Pair] = frozenset()  # their links have failed to come up
    zoning: Zoning | None = None  # None: the overlay is the one ring of `layout`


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
    hops: Hops | None = None  # None: there is too little demand to tell, or there are zones
    layouts: Mapping[int, Layout] | None = None  # of zones that are laid out afresh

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
    if options.cap is None or topology.max_degree <= options.cap:
        return True
    return max(map(capped_degree, topology.adjacent.values())) <= options.cap


def decide(review: Review, declared: Demand | None) -> Decision:
    if review.zoning:
        return _decide_for_zones(review, review.zoning, declared)
    options, current = review.options, Topology(review.layout, review.direct)
    evidence = Evidence(sorted(review.layout.names), review.measured, declared)
    split = evidence.split(options.seed) if len(review.layout) > 1 else None
    relinking = Relinking(current, options, review.barred)
    hops = _forecast(current, relinking, split, options) if split else None
    action, reason = _forced_action(review, current) or ("keep", "")
    if action != "replan" and split and hops and _pays_for_a_replan(hops, split):
        action, reason = "replan", "the demand has changed"
    elif action == "keep" and hops and hops.relinked < hops.kept * (1 - RELINK_GAIN):
        action, reason = "relink", "the demand has changed"
    if action == "keep":
        reason = "too little gain" if hops else "too little demand"
        return Decision(action, reason, review.layout, review.direct, hops)
    chosen = (
        _replanned(evidence, review)
        if action == "replan"
        else relinking.links_for(evidence.demand())
    )
    return Decision(action, reason, chosen.layout, chosen.direct if evidence.exists else [], hops)


def _decide_for_zones(review: Review, zoning: Zoning, declared: Demand | None) -> Decision:
    """Each ring is judged by its own traffic. Direct links share one budget, across them all."""
    options, current = review.options, ZonedTopology(zoning, review.direct)
    layouts, reason = {}, "the demand has changed"
    for zone, ring in current.rings.items():
        rows = [row for row in review.measured if row.src in ring.adjacent]
        # Only the ring's layout is taken up, so a search for its direct links would be wasted.
        own = Review(
            ring.layout,
            ring.direct,
            rows,
            replace(options, steps=0),
            review.replan_because,
            review.barred,
        )
        if (decision := decide(own, declared)).action == "replan":
            layouts[zone], reason = decision.layout, decision.reason
    evidence = Evidence(sorted(review.layout.names), review.measured, declared)
    planned = zoning._replace(layouts={**zoning.layouts, **layouts})
    direct, gain = [], 0.0
    if options.cap and options.has_direct_links and evidence.exists:
        savings = Savings(planned, evidence.demand(), lambda *pair: pair not in review.barred)
        direct = savings.best_links(options.cap, set(review.direct)).direct
        gain = savings.share_of(direct) - savings.share_of(review.direct)
    if layouts or review.replan_because:
        return Decision("replan", reason, review.layout, direct, layouts=layouts)
    if not within_cap(current, options) or (current.direct and link_room(current) < 0):
        return Decision("relink", "there are more than the limits allow", review.layout, direct)
    if gain > ZONED_RELINK_GAIN:
        return Decision("relink", reason, review.layout, direct)
    reason = "too little gain" if evidence.exists else "too little demand"
    return Decision("keep", reason, review.layout, review.direct)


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


def _replanned(evidence: Evidence, review: Review) -> Topology:
    demand, options = evidence.demand(), review.options
    topology = plan(demand, replace(options, steps=0)).topology
    if not (evidence.exists and is_searchable(topology, options)):
        return topology
    return searched(topology, smoothed(demand, evidence.variance), options, barred=review.barred)


def _forecast(current: Topology, relinking: Relinking, split: Split, options: PlanOptions) -> Hops:
    score = Scorer(split.unseen, options.routing).expected_hops
    trial = plan(split.seen, replace(options, candidates=TRIAL_CANDIDATES, steps=0)).topology
    kept = score(current)
    return Hops(kept, relinking.forecast(split, score, kept), score(trial))

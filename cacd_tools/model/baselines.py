"""Other overlays for the same peers and traffic, with every link up."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cacd_bootstrap.planning import planner
from cacd_bootstrap.planning.demand import Demand, alphabetical
from cacd_bootstrap.planning.planner import PlanOptions
from cacd_node.overlay.layout import Layout
from cacd_node.overlay.ring import RING
from cacd_node.overlay.router import Routing
from cacd_node.overlay.topology import Topology
from cacd_tools.model.chord import Chord
from cacd_tools.model.routes import affordable_pairs, route_all
from cacd_tools.model.traffic import Traffic

BASELINE_PAIRS = 1_500  # their routes are long, and a twentieth of a hop does not matter

TITLES = {
    "paper": "the paper's layout and routing",
    "distance_halving": "Distance Halving",
    "distance_halving_greedy": "Distance Halving, routed greedily",
    "chord": "Chord",
    "chord_both_ways": "Chord, links used both ways",
}


class Baseline(NamedTuple):
    epl: float
    links: int
    max_degree: int
    sampled: bool


def distance_halving(names: Sequence[str], seed: int) -> Topology:
    """Segments between uniformly random points, whose lengths are exponential."""
    rng = np.random.default_rng([seed, len(names)])  # the plain seed made the Zipf demand
    order = [names[index] for index in rng.permutation(alphabetical(names))]
    lengths = rng.exponential(size=len(names)).tolist()
    return Topology(Layout.from_weights(order, lengths, int(rng.integers(RING))))


def baselines(demand: Demand, scored: Demand, options: PlanOptions) -> dict[str, Baseline]:
    """Planned for `demand` where they plan at all, and keyed like `TITLES`."""
    seed = options.seed
    like_the_paper = PlanOptions(
        "paper", seed=seed, shift=options.shift, keep_order=options.keep_order
    )
    found = {"paper": _routed(planner.plan(demand, like_the_paper).topology, "paper", scored, seed)}
    blind = distance_halving(demand.names, seed)
    found["distance_halving"] = _routed(blind, "forward", scored, seed)
    found["distance_halving_greedy"] = _routed(blind, "greedy", scored, seed)
    chord = Chord.random(len(demand.names), seed)
    # Ids go by name, so that the order of a file's rows does not matter.
    place = np.argsort(alphabetical(scored.names)).astype(np.int32)
    for key, both_ways in (("chord", False), ("chord_both_ways", True)):
        hops = chord.hops(place[scored.src], place[scored.dst], both_ways=both_ways)
        epl = float((hops * scored.weight).sum())
        found[key] = Baseline(epl, chord.links, chord.max_degree, scored.sampled)
    return found


def _routed(topology: Topology, routing: Routing, scored: Demand, seed: int) -> Baseline:
    traffic = Traffic.of(scored, affordable_pairs(topology, BASELINE_PAIRS), seed)
    epl = route_all(topology, routing, traffic).epl
    return Baseline(epl, topology.link_count, topology.max_degree, traffic.sampled)

"""Improves direct links by annealing, and keeps the hubs that it grows from relaying too much."""

from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from cacd_bootstrap.planning.annealing import Annealer
from cacd_bootstrap.planning.demand import Demand
from cacd_bootstrap.planning.options import PlanOptions
from cacd_bootstrap.planning.pairs import Weights
from cacd_bootstrap.planning.scoring import Scorer
from cacd_node.overlay.topology import Pair, Topology

# Fewer peers are nearly all within two hops anyway. More make the annealer's matrices too large.
SEARCHED_PEERS = range(100, 1_001)
MOST_RELAYED = 0.11  # the share of all messages that the search may put on one relay
_LEAST_FAR = 0.005  # with less of the traffic beyond two hops, a search has nothing to gain
_AIM = 0.93  # caps aim for this part of the limit, since they steer a relay's share only roughly
_ROUNDS = 6  # each ends with a run of the router, and new caps
_HEAT = 0.1  # the first temperature, as a part of a link's fair share of the traffic


def is_searchable(topology: Topology, options: PlanOptions) -> bool:
    return bool(options.steps and topology.direct) and len(topology.layout) in SEARCHED_PEERS


def searched(
    start: Topology,
    demand: Demand,
    options: PlanOptions,
    existing: Collection[Pair] = (),
    barred: Collection[Pair] = (),
) -> Topology:
    """The best of `start` and the outcome of each round, by the peers' own router.

    No relay passes `MOST_RELAYED`, or the share of the busiest one in `start` if that is more.
    """
    if options.cap is None or not is_searchable(start, options):
        return start
    demand = demand.among(start.layout.names)  # so that the order of its names does not matter
    annealer = Annealer(start, demand, existing, barred)
    if annealer.far_share < _LEAST_FAR:
        return start
    scorer, rng = Scorer(demand), np.random.default_rng(options.seed)
    best, (fewest_hops, relayed) = start, scorer.hops_and_load(start)
    limit = max(MOST_RELAYED, relayed.max())
    sweeps = max(1, options.steps // len(start.direct))
    cooling = np.linspace(0, _HEAT / start.link_count, sweeps)[::-1]
    for temperatures in np.array_split(cooling, min(sweeps, _ROUNDS)):
        caps = _caps(annealer.degrees, relayed / (_AIM * limit), options.cap)
        for temperature in temperatures:
            annealer.sweep(temperature, caps, rng)
        found = Topology(start.layout, annealer.direct())
        hops, relayed = scorer.hops_and_load(found)
        if hops < fewest_hops and relayed.max() <= limit:
            best, fewest_hops = found, hops
    return best


def probed(start: Topology, demand: Demand, seed: int, barred: Collection[Pair]) -> Topology:
    """One cold sweep, to tell cheaply whether a search would pay. It ignores the relays' load.

    No peer outgrows the largest, or hubs that the limit has held back would always promise a gain.
    """
    annealer = Annealer(start, demand, start.direct, barred)
    if annealer.far_share < _LEAST_FAR:
        return start
    annealer.sweep(0, np.full(len(demand.names), start.max_degree), np.random.default_rng(seed))
    return Topology(start.layout, annealer.direct())


def _caps(degrees: NDArray[np.int64], load: Weights, cap: int) -> NDArray[np.int64]:
    """The degrees at which each `load` would be 1. A relay joins about degree squared pairs."""
    fitting = degrees / np.sqrt(np.maximum(load, cap**-2.0))
    return np.asarray(np.minimum(fitting, cap).round(), np.int64)

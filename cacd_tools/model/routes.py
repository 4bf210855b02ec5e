"""Routes through an overlay whose links are all up."""

from typing import NamedTuple

import numpy as np

from cacd_bootstrap.planning.pairs import Weights
from cacd_node.overlay.router import Model, Routing
from cacd_node.overlay.topology import Topology
from cacd_tools.model.graph import shortest_hops
from cacd_tools.model.traffic import Traffic

# A hop costs time in proportion to the links in view, so hubs leave time for fewer pairs.
_LARGE_DEGREE = 400
_FEWEST_PAIRS = 300
_LARGE_OVERLAY = 4_000  # peers; beyond it few routers are used twice, and each must be built


class Routes(NamedTuple):
    epl: float
    relayed: Weights  # how often each peer relays, per message


def affordable_pairs(topology: Topology, most: int) -> int:
    """The budget is a count and not a time, so that a seed fixes the result."""
    pairs = most * _LARGE_DEGREE // max(_LARGE_DEGREE, topology.max_degree)
    if len(topology.layout) > _LARGE_OVERLAY:
        pairs //= 10
    return max(pairs, min(most, _FEWEST_PAIRS))


def route_all(topology: Topology, routing: Routing, traffic: Traffic) -> Routes:
    model = Model(topology, routing)
    relayed = dict.fromkeys(traffic.demand.names, 0.0)
    counts = []
    for src, dst, weight in traffic.demand.rows():
        path = intact_route(model, src, dst)
        counts.append(len(path) - 1)
        for relay in path[1:-1]:
            if relay != src:  # the paper's walk can pass its own source again
                relayed[relay] += weight
    return Routes(traffic.mean(counts), np.array(list(relayed.values())))


def intact_route(model: Model, src: str, dst: str) -> list[str]:
    path = model.route(src, dst)
    assert path is not None, "with every link up, no route is longer than a codeword"
    return path


def shortest_epl(topology: Topology, traffic: Traffic) -> float:
    links, leaves = topology.adjacent, topology.leaves
    hops = [shortest_hops(links, src, dst, leaves) for src, dst, _ in traffic.demand.rows()]
    return traffic.mean(hops)

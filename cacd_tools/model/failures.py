"""One attempt at each message, with no retransmission, while links are down."""

import math
from random import Random
from typing import NamedTuple

import numpy as np

from cacd_node import limits
from cacd_node.overlay.router import Model, Routing, ttl_between
from cacd_node.overlay.topology import Topology
from cacd_tools.model.graph import shortest_hops
from cacd_tools.model.network import ONE_LAN, Hosts
from cacd_tools.model.routes import intact_route
from cacd_tools.model.traffic import Traffic

# One busy peer that is cut off costs a tenth of the traffic, so many draws of the failed links
# tell more than many pairs in each.
DRAWS = 200


class Faults(NamedTuple):
    fail_links: float = 0.0  # the chance that a link is down
    ttl_factor: float | None = None  # times the paper's route; None: the TTL of a live peer


class Delivery(NamedTuple):
    """Shares of all messages, and the hops that they add up to."""

    delivered: float
    reachable: float  # some path of live links joins the two ends
    hops: float  # summed over the delivered messages
    shortest_hops: float  # the same sum along the shortest live paths
    round_trips: float = 0.0  # the same sum, of the seconds that their routes take there and back
    straight_trips: float = 0.0  # the same sum, straight from each source to its destination


class LiveLinks(dict[str, set[str]]):
    """Each peer's live neighbours, worked out when a route first reaches it."""

    def __init__(self, topology: Topology, hosts: Hosts = ONE_LAN) -> None:
        self._count = topology.link_count
        self._numbers: dict[str, dict[str, int]] = {name: {} for name in topology.adjacent}
        for number, (a, b) in enumerate(topology.links()):
            if hosts.can_link(a, b):
                self._numbers[a][b] = self._numbers[b][a] = number
        self._up = b"\1" * self._count

    def draw(self, chance_down: float, rng: np.random.Generator) -> None:
        self._up = (rng.random(self._count) >= chance_down).tobytes()
        self.clear()

    def __missing__(self, name: str) -> set[str]:
        self[name] = {other for other, number in self._numbers[name].items() if self._up[number]}
        return self[name]


def deliver(
    topology: Topology,
    routing: Routing,
    traffic: Traffic,
    faults: Faults,
    *,
    seed: int,
    messages: int,
    draws: int = DRAWS,
    hosts: Hosts = ONE_LAN,
) -> Delivery:
    """Spreads about `messages` over the draws. With no link to fail, routes `traffic` as it is."""
    live = LiveLinks(topology, hosts)
    model = Model(topology, routing, live=live, rng=Random(seed))
    ttl = _Ttl(topology, routing, faults.ttl_factor)
    rng = np.random.default_rng([seed, draws])
    delivered = lost = cut_off = hops = floor = taken = straight = 0.0
    for _ in range(draws if faults.fail_links else 1):
        live.draw(faults.fail_links, rng)
        part = traffic
        if faults.fail_links:
            part = Traffic.of(traffic.demand, max(1, messages // draws), int(rng.integers(2**32)))
        for src, dst, weight in part.demand.rows():
            shortest = shortest_hops(live, src, dst, topology.leaves)
            if not shortest:
                cut_off += weight
            elif path := model.route(src, dst, ttl.between(src, dst)):
                delivered += weight
                hops += weight * (len(path) - 1)
                floor += weight * shortest
                taken += weight * hosts.round_trip(path)
                straight += weight * hosts.round_trip((src, dst))
            else:
                lost += weight
    total = delivered + lost + cut_off
    sums = delivered, delivered + lost, hops, floor, taken, straight
    return Delivery(*(each / total for each in sums))


class _Ttl:
    def __init__(self, topology: Topology, routing: Routing, factor: float | None) -> None:
        self._topology = topology
        self._segments = topology.layout.segments
        self._routing = routing
        self._factor = factor
        self._reference = Model(topology, "paper" if routing == "greedy" else routing)

    def between(self, src: str, dst: str) -> int:
        if self._factor is not None:
            hops = len(intact_route(self._reference, src, dst)) - 1
            return math.floor(min(limits.MAX_TTL, round(self._factor * hops, 6)))
        topology = self._topology
        if src in topology.leaves or topology.zone_of(src) != topology.zone_of(dst):
            return limits.TRANSIT_TTL
        dst = topology.leaves.get(dst, [dst])[0]  # a leaf has the address of a home
        # A walk in a fixed direction is bounded by one codeword, and not by the shorter of two.
        a, b = {"forward": (dst, dst), "backward": (src, src)}.get(self._routing, (src, dst))
        return ttl_between(self._segments[a], self._segments[b])

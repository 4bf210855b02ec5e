"""The plan that a coordinator would come to, once it had measured these hosts."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import permutations
from random import Random

from cacd_bootstrap.planning import planner
from cacd_bootstrap.planning.churn import leaf_segment
from cacd_bootstrap.planning.demand import Demand
from cacd_bootstrap.planning.planner import Plan, PlanOptions
from cacd_bootstrap.planning.wiring import Census, wired
from cacd_bootstrap.planning.zoned import Savings
from cacd_node import limits
from cacd_node.errors import InvalidArgument
from cacd_node.overlay.backbone import RoundTrips
from cacd_node.overlay.ring import Segment
from cacd_node.overlay.zones import Leaf, ZonedTopology, Zoning
from cacd_tools.model.latency import Latency
from cacd_tools.model.network import Hosts

_ONE_PLACE = Latency(["local"], {("local", "local"): 0})


@dataclass(frozen=True)
class Zone:
    places: list[str]  # of its relays
    shift: int

    @property
    def name(self) -> str:
        return self.places[0]


@dataclass(frozen=True, kw_only=True)
class ZonedPlan(Plan):
    """Its own `shift` is that of the first zone."""

    zones: list[Zone]  # by number
    places: Mapping[str, str]  # of each peer


def plan_for(demand: Demand, options: PlanOptions, hosts: Hosts) -> Plan:
    """The paper's profile has one ring, whatever the network."""
    latency = hosts.latency or _ONE_PLACE
    places = hosts.places or dict.fromkeys(demand.names, latency.places[0])
    relays = [name for name in demand.names if name not in hosts.behind_nat]
    groups = _zones(latency, Counter(places[name] for name in relays), len(hosts.behind_nat))
    if options.profile == "paper" or (len(groups) == 1 and not hosts.behind_nat):
        return planner.plan(demand, options)
    layout_only = replace(options, steps=0)  # the direct links are chosen below, across all zones
    rings = [
        planner.plan(demand.among(name for name in relays if places[name] in group), layout_only)
        for group in map(set, groups.values())
    ]
    numbered = dict(enumerate(groups.values()))
    zoning = wired(
        {zone: ring.topology.layout for zone, ring in enumerate(rings)},
        _leaves({name: places[name] for name in hosts.behind_nat}, numbered, latency, options.seed),
        frozenset(relays),
        _round_trips(latency, numbered),
    )
    _check_homes(zoning)
    if options.cap and options.has_direct_links:
        topology = Savings(zoning, demand, hosts.can_link).best_links(options.cap)
    else:
        topology = ZonedTopology(zoning)
    zones = [Zone(numbered[zone], ring.shift) for zone, ring in enumerate(rings)]
    sampled = any(ring.sampled for ring in rings)
    return ZonedPlan(topology, rings[0].shift, sampled, zones=zones, places=places)


def _zones(latency: Latency, relays: Counter[str], leaves: int) -> dict[int, list[str]]:
    """The places of each zone. A zone is measured from its first place, which founded it."""
    zones: dict[int, list[str]] = {}
    for place in filter(relays.__contains__, latency.places):
        times = ((latency.seconds[place, group[0]], zone) for zone, group in zones.items())
        time, nearest = min(times, default=(0, 0))
        zones.setdefault(nearest if time <= limits.NEAR else len(zones), []).append(place)
    round_trips = _round_trips(latency, zones)
    while True:
        sizes = {zone: sum(relays[place] for place in group) for zone, group in zones.items()}
        census = Census(sizes, (), leaves, round_trips)
        if census.bridges_per_pair() or not (merging := census.nearest()):
            return zones
        zones[merging[1]] += zones.pop(merging[0])


def _round_trips(latency: Latency, zones: Mapping[int, list[str]]) -> RoundTrips:
    return {(a, b): latency.seconds[zones[a][0], zones[b][0]] for a, b in permutations(zones, 2)}


def _leaves(
    places: Mapping[str, str], zones: Mapping[int, list[str]], latency: Latency, seed: int
) -> dict[str, Leaf]:
    """Each leaf belongs to the zone of the relays that are nearest to it."""
    zone_at = {place: zone for zone, group in zones.items() for place in group}
    nearest = {
        a: zone_at[min((a != b, latency.seconds[a, b], b) for b in zone_at)[2]]
        for a in latency.places
    }
    taken: set[Segment] = set()
    rng = Random(seed)
    return {name: Leaf(nearest[places[name]], leaf_segment(taken, rng)) for name in sorted(places)}


def _check_homes(zoning: Zoning) -> None:
    held = Counter(home for each in zoning.homes.values() for home in each[: limits.HOMES_IN_USE])
    if (most := max(held.values(), default=0)) > limits.MAX_LEAVES:
        raise InvalidArgument(
            f"one relay would hold {most:,} leaves, and the limit is {limits.MAX_LEAVES:,}: "
            "lower --behind-nat"
        )

"""The ways from one zone to another."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from math import inf

from cacd_node import limits
from cacd_node.overlay.ring import Segment
from cacd_node.overlay.topology import Border, Exits, Pair

# There is an entry for (a, b) only if members of zone a can dial zone b.
RoundTrips = Mapping[tuple[int, int], float]


def between(round_trips: RoundTrips, a: int, b: int) -> float:
    """The round trip between two zones, whichever of them dials."""
    return min(round_trips.get((a, b), inf), round_trips.get((b, a), inf))


def homes_in_use(*, is_leaf: bool) -> int:
    return limits.HOMES_IN_USE if is_leaf else 1


class Backbone:
    """The bridges and uplinks between zones, and the routes over them."""

    def __init__(
        self,
        zones: Iterable[int],
        sites: Collection[int],
        round_trips: RoundTrips,
        bridges: Iterable[Pair],
        uplinks: Mapping[str, Sequence[str]],
        locate: Callable[[str], tuple[int, Segment]],
    ) -> None:
        self.sites = sites
        self.round_trips = round_trips
        self._borders: dict[int, dict[int, dict[str, bool]]] = {zone: {} for zone in sorted(zones)}
        self.public_zones = [zone for zone in self._borders if zone not in sites]
        self._uplinks: dict[str, list[str]] = defaultdict(list)  # at both ends, spares too
        self._routes: dict[int, dict[int, list[int]]] = {}
        links = [(a, b, False) for a, b in sorted(bridges)]
        for name, homes in sorted(uplinks.items()):
            for rank, home in enumerate(homes):
                self._uplinks[name].append(home)
                self._uplinks[home].append(name)
                links.append((name, home, rank >= homes_in_use(is_leaf=False)))
        for a, b, is_spare in links:
            for near, far in ((a, b), (b, a)):
                borders = self._borders[locate(near)[0]].setdefault(locate(far)[0], {})
                borders[near] = is_spare and borders.get(near, True)
        self.borders = {
            zone: {other: _listed(names, locate) for other, names in others.items()}
            for zone, others in self._borders.items()
        }

    def changed_since(self, before: "Backbone") -> list[int]:
        """The zones whose ways out differ. Routes are costly, so those that hold are taken over."""
        if self._outline() == before._outline():
            self._routes = before._routes
        return [
            zone
            for zone, borders in self.borders.items()
            if borders != before.borders.get(zone)
            or (self._routes is not before._routes and self.routes(zone) != before.routes(zone))
        ]

    def _outline(self) -> object:
        """All that routes depend on."""
        standby = {
            zone: {other: all(names.values()) for other, names in others.items()}
            for zone, others in self._borders.items()
        }
        return self.sites, self.round_trips, standby

    def exits_of(self, name: str, relays: Iterable[str], zone_of: Callable[[str], int]) -> Exits:
        """`relays` are those that it is linked to."""
        zone, across = zone_of(name), defaultdict(list)
        for other in dict.fromkeys([*self._uplinks.get(name, ()), *sorted(relays)]):
            if zone_of(other) != zone:
                across[zone_of(other)].append(other)
        return Exits(zone, zone in self.sites, self.routes(zone), self.borders[zone], dict(across))

    def routes(self, zone: int) -> Mapping[int, list[int]]:
        """For each zone that can be reached, those to go to next."""
        if zone not in self._routes:
            throughs = [other for other in self._borders[zone] if other not in self.sites]
            self._routes[zone] = {
                other: choices
                for other in self._borders
                if other != zone and (choices := self._next_zones(zone, other, throughs))
            }
        return self._routes[zone]

    def _next_zones(self, zone: int, goal: int, throughs: list[int]) -> list[int]:
        """The goal comes first if a link in use leads there. A site carries no other's packets."""
        borders, sites, trips = self._borders, self.sites, self.round_trips

        def is_standby(a: int, b: int) -> bool:
            return all(borders[a][b].values())

        def onwards(through: int) -> tuple[int, bool, float]:
            """Fewer zones to pass come first, so that no two zones send a packet to each other."""
            if goal in borders[through]:
                return 1, is_standby(through, goal), between(trips, through, goal)
            beyond = [each for each in borders[goal] if each in borders[through]]
            times = [between(trips, through, each) for each in beyond if each not in sites]
            return (2, False, min(times)) if times and goal in sites else (0, False, inf)

        ranked = []
        for through in throughs:
            if through != goal:
                zones_left, ends_on_spares, time = onwards(through)
                if zones_left:
                    time += between(trips, zone, through)
                    is_spare = is_standby(zone, through)
                    ranked.append((is_spare, zones_left, ends_on_spares, time, through))
        choices = [each[-1] for each in sorted(ranked)]
        if goal in borders[zone]:
            choices.insert(int(is_standby(zone, goal)), goal)
        return choices[: limits.MAX_NEXT_ZONES]


def _listed(
    spares: Mapping[str, bool], locate: Callable[[str], tuple[int, Segment]]
) -> list[Border]:
    names = sorted(spares, key=spares.__getitem__)[: limits.MAX_BORDERS]
    return [Border(name, locate(name)[1], spares[name]) for name in names]

"""Carries joins, leaves and moves out on the overlay. Each zone's ring changes by itself."""

from collections.abc import Callable, Collection, Iterable, Mapping
from itertools import count, islice
from random import Random

from cacd_bootstrap import limits
from cacd_bootstrap.core.overlay import Overlay
from cacd_bootstrap.core.saved import Place, SavedZone
from cacd_bootstrap.core.zones import Zones
from cacd_bootstrap.planning.churn import Ring, leaf_segment
from cacd_bootstrap.planning.wiring import Wiring
from cacd_node import limits as peer_limits
from cacd_node.overlay.ring import RING
from cacd_node.overlay.topology import Pair

Wanted = Mapping[str, Place | None]  # None: it leaves


def ring_of(place: Place | None) -> int | None:
    return None if place is None or place.leaf else place.zone


def resize(overlay: Overlay, names: Iterable[str], epoch: int) -> None:
    """Gives places the segments that their rings now have for them."""
    for name in names:
        if (place := overlay.places.get(name)) and not place.leaf:
            segment = overlay.layouts[place.zone].segments[name]
            overlay.put(place.revised(epoch, **segment._asdict()))


def drop_empty_rings(overlay: Overlay) -> None:
    for zone in [zone for zone, ring in overlay.layouts.items() if not ring]:
        del overlay.layouts[zone]


class Arranger:
    def __init__(self, overlay: Overlay, zones: Zones, rng: Random) -> None:
        self._zones = zones
        self._rng = rng
        self._wiring = Wiring(zones.round_trips, zones.barred)
        self._taken = {place.segment for place in overlay.places.values() if place.leaf}
        self._leaves: dict[int, dict[str, None]] = {}  # by zone
        self._supplies: dict[tuple[int, bool], object] = {}
        self._barred: set[Pair] = set()
        self.unwired: dict[str, None] = {}  # leaves that might do better; they wait their turn
        for place in overlay.places.values():
            self._note(None, place)

    def rearrange(self, overlay: Overlay, wanted: Wanted, number: Callable[[int], int]) -> None:
        """`number` gives the first of so many unused epochs. The last is that of this change.

        A ring that keeps nobody is laid out afresh, from a new shift. Each new layout takes an
        epoch of its own, so that its number also tells its zone.
        """
        before, rings = {name: overlay.places.get(name) for name in wanted}, overlay.layouts
        moves = {name: (ring_of(before[name]), ring_of(wanted[name])) for name in wanted}
        moves = {name: move for name, move in moves.items() if move[0] != move[1]}
        resized = []
        for name, (zone, _) in moves.items():
            resized += [] if zone is None else rings[zone].leave(name)
        drop_empty_rings(overlay)
        fresh = sorted({zone for _, zone in moves.values() if zone is not None} - rings.keys())
        layouts = dict(zip(fresh, count(first := number(max(1, len(fresh)))), strict=False))
        epoch = max(layouts.values(), default=first)
        for name, (_, zone) in moves.items():
            if zone is not None:
                resized += rings.setdefault(zone, Ring({})).join(name, self._rng.randrange(RING))
        guests = [guest for name in wanted for guest in self._guests(overlay, name, wanted[name])]
        for name, place in wanted.items():
            if place:
                overlay.put(self._placed(before[name], place, epoch))
            elif before[name]:
                overlay.remove(name)
            self._note(before[name], overlay.places.get(name))
        resize(overlay, resized, epoch)
        for pair in sorted(self._zones.barred):
            overlay.link(pair, is_wanted=False)
        left = {zone for zone, _ in moves.values() if zone is not None}
        self._wire(overlay, [*wanted, *guests], left, epoch)
        layouts = {zone: entry.layout for zone, entry in overlay.zones.items()} | layouts
        overlay.set_zones(
            {zone: self._saved(zone, layouts[zone], rings) for zone in sorted(rings)}, epoch
        )

    def _placed(self, before: Place | None, wanted: Place, epoch: int) -> Place:
        """Its segment in a ring comes next."""
        place = before.revised(epoch, **dict(wanted)) if before else wanted.updated(epoch=epoch)
        if place.leaf and not (before and before.leaf):
            return place.revised(epoch, **leaf_segment(self._taken, self._rng)._asdict())
        return place if place.leaf or ring_of(before) == place.zone else place.updated(basis=b"")

    def _saved(self, zone: int, layout: int, rings: Collection[int]) -> SavedZone:
        trips = self._zones.round_trips
        known = [(other, trips[zone, other]) for other in sorted(rings) if (zone, other) in trips]
        return self._zones.table[zone].updated(layout=layout, round_trips=known)

    # --- Bridges and homes

    def _note(self, before: Place | None, place: Place | None) -> None:
        if before and before.leaf:
            del self._leaves[before.zone][before.name]
            if not (place and place.leaf):
                self._taken.discard(before.segment)
        elif before:
            self._wiring.remove(before.name)
        if place and place.leaf:
            self._leaves.setdefault(place.zone, {})[place.name] = None
        elif place:
            self._wiring.add(place.name, place.zone, is_public=place.public)
        if some := place or before:
            self._wiring.note_homes(some.name, place.homes if place else (), is_leaf=some.leaf)

    def _guests(self, overlay: Overlay, name: str, wanted: Place | None) -> list[str]:
        """Those for which it may be no home any more."""
        before = overlay.places.get(name)
        stays = (
            before
            and wanted
            and (ring_of(before), before.public) == (ring_of(wanted), wanted.public)
        )
        return [] if stays else overlay.topology.guests(name)

    def _wire(self, overlay: Overlay, changed: list[str], left: set[int], epoch: int) -> None:
        """`left` has the zones that have lost a member."""
        graph, wiring, zones = overlay.topology, self._wiring, self._zones
        if not (graph.is_zoned or graph.uplinks or graph.bridges):
            self.unwired, self._supplies = {}, {}
            return
        wiring.cut_off = zones.cut_off
        overlay.set_bridges(wiring.bridges(graph.bridges, len(graph.leaves)))
        ends = sorted({name for pair in zones.barred ^ self._barred for name in pair})
        self._barred = set(zones.barred)
        names = [name for name in dict.fromkeys([*changed, *ends]) if name in graph.places]
        homes = self._uplinks(overlay, left.union(map(graph.zone_of, names)))
        for zone, leaves in self._leaves.items():
            if self._has_other_supply(zone, is_leaf=True):
                self.unwired |= leaves
        for name in dict.fromkeys([*names, *islice(self.unwired, limits.MOST_REWIRED)]):
            self.unwired.pop(name, None)
            if name in graph.leaves:
                homes[name] = wiring.homes(name, graph.zone_of(name), graph.leaves[name])
        for name, chosen in homes.items():
            wiring.note_homes(name, chosen, is_leaf=name in graph.leaves)
            overlay.put(graph.places[name].revised(epoch, homes=chosen))

    def _uplinks(self, overlay: Overlay, changed: Collection[int]) -> dict[str, list[str]]:
        graph, sites = overlay.topology, self._wiring.sites
        held: dict[int, dict[str, list[str]]] = {}
        for name, homes in graph.uplinks.items():
            held.setdefault(graph.zone_of(name), {})[name] = list(homes)
        uplinks: dict[str, list[str]] = {}
        for zone in sorted(graph.rings):
            before = held.get(zone, {})
            if zone not in sites:
                self._supplies.pop((zone, False), None)
                uplinks |= {name: [] for name in before}
            elif self._has_other_supply(zone, is_leaf=False) or zone in changed:
                uplinks |= {name: [] for name in before} | self._wiring.uplinks(zone, before)
        return uplinks

    def _has_other_supply(self, zone: int, *, is_leaf: bool) -> bool:
        """One more relay changes no choice where there are plenty."""
        pools, plenty = self._wiring.supply(zone, is_leaf), 2 * peer_limits.MAX_HOMES
        supply = [(other, len(pool) > plenty or tuple(pool)) for other, pool in pools.items()]
        before, self._supplies[zone, is_leaf] = self._supplies.get((zone, is_leaf)), supply
        return supply != before

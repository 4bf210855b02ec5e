"""What a review is made from. The coordinator only lists it, and the planner builds the rest."""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from cacd_bootstrap.planning.measured import Row
from cacd_bootstrap.planning.options import PlanOptions
from cacd_bootstrap.planning.review import Review
from cacd_node.overlay.backbone import RoundTrips
from cacd_node.overlay.layout import Layout
from cacd_node.overlay.ring import Segment
from cacd_node.overlay.topology import Pair
from cacd_node.overlay.zones import Leaf, Zoning


class Snapshot(NamedTuple):
    places: Iterable[tuple[str, Segment, int, bool, Sequence[str]]]  # with zone, leaf and homes
    direct: Iterable[Pair]
    measured: Iterable[Row]
    options: PlanOptions
    replan_because: str | None = None
    barred: Collection[Pair] = frozenset()
    backbone: tuple[Collection[int], RoundTrips, Collection[Pair]] | None = None  # sites first

    def review(self) -> Review:
        places = list(self.places)
        layout = Layout({name: segment for name, segment, *_ in places})
        given = self.options, self.replan_because, self.barred
        if self.backbone is None:
            return Review(layout, list(self.direct), list(self.measured), *given)
        rings: dict[int, dict[str, Segment]] = {}
        leaves, homes = {}, {}
        for name, segment, zone, is_leaf, some in places:
            if is_leaf:
                leaves[name] = Leaf(zone, segment)
            else:
                rings.setdefault(zone, {})[name] = segment
            if some:
                homes[name] = some
        sites, round_trips, bridges = self.backbone
        layouts = {zone: Layout(rings[zone]) for zone in sorted(rings)}
        zoning = Zoning(layouts, sites, round_trips, leaves, homes, bridges)
        return Review(layout, list(self.direct), list(self.measured), *given, zoning)

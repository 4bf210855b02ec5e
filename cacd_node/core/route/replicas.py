"""The numbers and addresses of a name's replicas, as one peer sees them."""

from cacd_node import limits
from cacd_node.core.control.views import Locator, Placement
from cacd_node.overlay.directory import record_points, record_zones

ACROSS = limits.DIRECTORY_REPLICAS  # the replicas below this hold every name; the rest, a zone's
COORDINATOR = 2 * ACROSS  # asked like one more replica
SPARES = range(2 * ACROSS, 2 * ACROSS + limits.SPARE_REPLICAS)  # for offers
# These lie across the overlay too, and as many more follow them in the asker's own zone.
STAND_INS = range(COORDINATOR + 1, COORDINATOR + 1 + limits.STAND_INS)


def replicas_of(name: str, current: Placement) -> dict[int, Locator]:
    return _places(name, current, range(ACROSS))


def stand_ins_of(name: str, current: Placement) -> dict[int, Locator]:
    return _places(name, current, STAND_INS)


def spare_replicas_of(name: str, current: Placement) -> dict[int, Locator]:
    """An overlay with zones has no peer of 0.1.0, and so needs none."""
    spares = range(0) if current.assignment.zones else SPARES
    points = zip(spares, record_points(name, spares), strict=True)
    return {replica: current.point(current.own.zone, point) for replica, point in points}


def _places(name: str, current: Placement, numbers: range) -> dict[int, Locator]:
    own, zones, count = current.own.zone, current.assignment.zones, len(numbers)
    dealt = record_zones(name, zones.public, count) if zones else [own] * count
    across = dict(zip(numbers, dealt, strict=False))
    places = {}
    for replica, point in zip(numbers, record_points(name, numbers), strict=True):
        if replica in across:
            places[replica] = current.point(across[replica], point)
        if across.get(replica) != own:
            places[count + replica] = current.point(own, point)
    return places

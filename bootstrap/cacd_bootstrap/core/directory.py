"""Finds the records that a relay serves, and the leaves whose codewords lead to it.

Both are lists of points that owe nothing to the layout, so a re-plan changes neither.
"""

from array import array
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from cacd_bootstrap.core.saved import Place
from cacd_node.overlay.directory import record_points, record_zones
from cacd_node.overlay.ring import RING, Segment

_Entry = tuple[int, str]


class _Points:
    def __init__(self, entries: Iterable[_Entry] = ()) -> None:
        ordered = sorted(entries)
        self._points = array("q", (point for point, _ in ordered))
        self._names = [name for _, name in ordered]

    def add(self, point: int, name: str) -> None:
        self._points.insert(index := bisect_left(self._points, point), point)
        self._names.insert(index, name)

    def remove(self, point: int, name: str) -> None:
        index = self._names.index(name, bisect_left(self._points, point))
        del self._points[index], self._names[index]

    def within(self, segment: Segment) -> Iterator[_Entry]:
        for first in (segment.start, segment.start - RING):
            low, high = (bisect_left(self._points, end) for end in (first, first + segment.length))
            yield from zip(self._points[low:high], self._names[low:high], strict=True)


class Directory:
    def __init__(self, places: Iterable[Place]) -> None:
        entries: dict[tuple[str, int], list[_Entry]] = defaultdict(list)
        for place in places:
            for key, point in _points_of(place):
                entries[key].append((point, place.name))
        self._lists = defaultdict(_Points, {key: _Points(each) for key, each in entries.items()})

    def replace(self, before: Place | None, place: Place | None) -> None:
        if before and place and _key(before) == _key(place):
            return
        if before:
            for key, point in _points_of(before):
                self._lists[key].remove(point, before.name)
        if place:
            for key, point in _points_of(place):
                self._lists[key].add(point, place.name)

    def served_by(self, relay: Place, public_zones: Sequence[int]) -> list[str]:
        """`public_zones` is empty in a flat overlay."""
        segment = relay.segment
        names = {name for _, name in self._lists["record", relay.zone].within(segment)}
        for (kind, zone), points in self._lists.items() if relay.zone in public_zones else ():
            if kind == "record" and zone != relay.zone:
                names.update(
                    name
                    for point, name in points.within(segment)
                    if (relay.zone, point) in _across(name, public_zones)
                )
        return sorted(names)

    def claims_of(self, relay: Place) -> list[_Entry]:
        return sorted(self._lists["leaf", relay.zone].within(relay.segment))


def replicas_of(place: Place, public_zones: Sequence[int]) -> Iterator[tuple[int, int]]:
    """The zones and points at which relays hold something of that peer."""
    yield from ((zone, point) for (_, zone), point in _points_of(place))
    yield from _across(place.name, public_zones) if public_zones else ()


def _across(name: str, public_zones: Sequence[int]) -> Iterator[tuple[int, int]]:
    return zip(record_zones(name, public_zones), record_points(name), strict=True)


def _points_of(place: Place) -> Iterator[tuple[tuple[str, int], int]]:
    for point in record_points(place.name):
        yield ("record", place.zone), point
    if place.leaf:
        yield ("leaf", place.zone), place.segment.codeword.point


def _key(place: Place) -> object:
    return place.zone, place.leaf and place.segment

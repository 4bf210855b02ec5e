"""Who cannot be reached, and why, in words for an operator."""

from collections.abc import Collection
from heapq import nsmallest
from itertools import chain, filterfalse
from typing import NamedTuple

from cacd_bootstrap import limits
from cacd_bootstrap.core.epochs import Epochs
from cacd_bootstrap.core.membership import Membership
from cacd_bootstrap.core.saved import Head
from cacd_bootstrap.core.topology import LiveTopology
from cacd_bootstrap.core.zones import Zones
from cacd_node.limits import MAX_REASON

_NAMES_SHOWN = 5
_NO_PUBLIC_PEER = (
    "a public peer is needed: on a host that every site can dial, run "
    "cacd-node --bootstrap HOST:PORT --token TOKEN --listen :7401, and open that TCP port"
)
_NO_WAY = "no public peer can be dialled from there; check the firewalls on the way"


class _Stranded(NamedTuple):
    names: set[str]
    reason: str
    warning: str


class Troubles:
    def __init__(self, zones: Zones, members: Membership, epochs: Epochs) -> None:
        self._zones = zones
        self._members = members
        self._epochs = epochs
        self._known: tuple[Head, _Stranded] | None = None
        self._shut_in: set[int] = set()

    def sweep(self) -> None:
        """Finds the zones that have lost a link to the others, and report no other."""
        overlay, places = self._epochs.overlay, self._epochs.overlay.places
        barred = self._zones.barred if len(overlay.layouts) > 1 else ()
        ends = (places[name] for pair in barred for name in pair if name in places)
        shut_in = set(filterfalse(self._has_way_out, {end.zone for end in ends if not end.leaf}))
        if shut_in != self._shut_in:
            self._shut_in, self._known = shut_in, None

    def _has_way_out(self, zone: int) -> bool:
        graph = self._epochs.overlay.topology
        borders = (each.name for some in graph.backbone.borders[zone].values() for each in some)
        return any(
            (place := graph.places.get(other)) and place.zone != zone and not place.leaf
            for name in chain(borders, graph.rings[zone].names)
            if (control := self._members[name].control)
            for other in control.linked
        )

    def suspects(self) -> set[str]:
        """Every connected peer that has a trouble is among them."""
        return self._members.troubled | self._stranded().names

    def of(self, name: str) -> str | None:
        overlay = self._epochs.overlay
        if name not in overlay.places:
            return None
        control, (stranded, reason, _) = self._members[name].control, self._stranded()
        if name in stranded:
            return reason
        if control is None and overlay.places[name].zone in self._zones.cut_off:
            return f"nobody hears from {overlay.zone_name(name)}; its uplink may be cut"
        if control and not control.linked:
            failed = [other for other, down in control.down.items() if down >= limits.FAILED_PULSES]
            if failed:
                return f"none of its links comes up, such as that to {failed[0]}"
        return None

    def warnings(self) -> list[str]:
        zones, warnings = self._zones, [self._stranded().warning]
        if zones.old and not zones.is_flat and len(zones.old) < len(zones.peers):
            warnings.append(f"there are no zones or leaves until {some_are(zones.old)} upgraded")
        for zone in sorted(zones.cut_off & zones.table.keys()):
            warnings.append(f"nobody hears from {zones.table[zone].name}; its uplink may be cut")
        return list(filter(None, warnings))

    def warning_for(self, name: str) -> str:
        """What a peer shows in its own status."""
        zones, where = self._zones, self._zones.peers.get(name)
        if where and (where.asked_zone or where.asked_leaf) and not zones.is_on:
            why = "the coordinator runs with --flat" if zones.is_flat else "some peers are too old"
            return f"--zone and --no-relay have no effect, because {why}; see: cacd peers"
        stranded, reason, warning = self._stranded()
        if name not in stranded:
            return warning
        control = self._members[name].control
        tried = control and control.failed_trial[: MAX_REASON // 2]
        return f"this peer is out of reach{f', and cannot dial {tried}' if tried else ''}: {reason}"

    def _stranded(self) -> _Stranded:
        overlay = self._epochs.overlay
        if self._known is None or self._known[0] is not overlay.head:
            graph = overlay.topology
            names = _stranded(graph, self._shut_in) if graph.is_zoned else set()
            reason = _NO_WAY if self._zones.public else _NO_PUBLIC_PEER
            warning = f"{some_are(names)} out of reach: {reason}" if names else ""
            self._known = overlay.head, _Stranded(names, reason, warning)
        return self._known[1]


def _stranded(graph: LiveTopology, shut_in: set[int]) -> set[str]:
    """The peers to which no route leads from the largest part of the overlay."""
    sizes = {zone: len(ring) for zone, ring in sorted(graph.rings.items())}
    parts = (
        {zone} if zone in shut_in else {zone, *graph.backbone.routes(zone)} - shut_in
        for zone in sizes
    )
    largest = max(parts, key=lambda part: sum(map(sizes.__getitem__, part)), default=set())
    relays = {name for zone in sizes.keys() - largest for name in graph.rings[zone].names}
    guests = (guest for name in relays for guest in graph.guests(name) if guest in graph.leaves)
    return relays | graph.homeless | {it for it in guests if relays.issuperset(graph.leaves[it])}


def some_are(names: Collection[str]) -> str:
    shown, more = ", ".join(nsmallest(_NAMES_SHOWN, names)), len(names) - _NAMES_SHOWN
    return f"{shown}{f' and {more} more' * (more > 0)} {'is' if len(names) == 1 else 'are'}"

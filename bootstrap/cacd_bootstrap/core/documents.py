"""The records and assignments that describe an overlay, field by field as in wire/documents.py."""

from operator import attrgetter

from cacd_bootstrap.core.addresses import from_outside, in_ring
from cacd_bootstrap.core.authority import Authority
from cacd_bootstrap.core.directory import Directory
from cacd_bootstrap.core.overlay import Overlay
from cacd_bootstrap.core.saved import Place
from cacd_node.overlay.topology import HOME
from cacd_node.wire.differences import Fields, packed
from cacd_node.wire.documents import Assignment, Neighbourhood, Placed, Record
from cacd_node.wire.features import Feature
from cacd_node.wire.framing import pack
from cacd_node.wire.names import Address

_PLACED = tuple(Placed.model_fields)
_KINDS = list(map(pack, range(2 * HOME)))
_values_of = attrgetter(*_PLACED)


class Documents:
    """The overlay in force and a staged one have the same members, so they share a directory."""

    def __init__(self, authority: Authority, directory: Directory) -> None:
        self._authority = authority
        self._directory = directory

    def record(self, overlay: Overlay, name: str) -> bytes:
        if name not in overlay.records:
            place = overlay.places[name]
            fields = _placed(place) | {"epoch": place.epoch, "layout": overlay.layout_of(place)}
            overlay.records[name] = self._authority.sign_packed(Record, pack(fields))
        return overlay.records[name]

    def content(self, overlay: Overlay, name: str) -> Fields:
        """An assignment is news to its peer only if this has changed."""
        place = overlay.places[name]
        served = () if place.leaf else self._directory.served_by(place, overlay.public_zones)
        return _placed(place) | {
            "layout": overlay.layout_of(place),
            "routing": overlay.head.routing,
            "record": self.record(overlay, name),
            "neighbours": _neighbours(overlay, place),
            "serves": {other: self.record(overlay, other) for other in served},
            "zone_name": overlay.zone_name(name),
            "zones": self._zones(overlay, place) if overlay.topology.is_zoned else None,
        }

    def signed(self, overlay: Overlay, content: Fields) -> tuple[Fields, bytes]:
        """The whole assignment, both ways."""
        place, neighbourhood = overlay.places[content["name"]], b""
        if place.features & Feature.SCALE and not place.leaf:
            segments = overlay.topology.beyond(place.name)
            told = {"name": place.name, "layout": content["layout"], "segments": segments}
            neighbourhood = self._authority.sign_packed(Neighbourhood, pack(told))
        fields = content | {"epoch": overlay.head.epoch, "neighbourhood": neighbourhood}
        return fields, self._authority.sign_packed(Assignment, packed(fields))

    def _zones(self, overlay: Overlay, own: Place) -> Fields:
        homes = [
            {"name": home.name, "key": home.key, "candidates": from_outside(own, home)}
            for home in map(overlay.places.__getitem__, own.homes)
        ]
        zones = {"public": overlay.public_zones, "homes": homes}
        if (exits := overlay.topology.exits(own.name)) is None:
            return zones
        return zones | {
            "routes": list(exits.routes.items()),
            "borders": [
                (zone, border.name, *border.segment, border.is_spare)
                for zone, borders in sorted(exits.borders.items())
                for border in borders
            ],
            "across": list(exits.across.items()),
            "leaves": self._directory.claims_of(own),
        }


def _placed(place: Place) -> Fields:
    """The fields that every document gives of a peer."""
    return dict(zip(_PLACED, _values_of(place), strict=True))


def _neighbours(overlay: Overlay, own: Place) -> dict[str, bytes]:
    """Most contacts are the same for every neighbour but for their last byte, the kinds."""
    ring = (
        () if own.leaf or not own.features & Feature.SCALE else overlay.layouts[own.zone].segments
    )
    neighbours, usual = {}, overlay.contacts
    for name, kinds in overlay.topology.contacts(own.name).items():
        if name not in ring or not (contact := usual.get(name)):
            contact = pack(_contact(overlay, own, name) | {"kinds": 0})[:-1]
            if name in ring and overlay.tells_its_own(name, own.name):
                usual[name] = contact
        neighbours[name] = contact + _KINDS[kinds]
    return neighbours


def _contact(overlay: Overlay, own: Place, name: str) -> Fields:
    graph, place = overlay.topology, overlay.places[name]
    known = _placed(place) | {"host": place.host, "port": place.port, "beyond": ()}
    if graph.share_a_ring(own.name, name):
        if not overlay.tells_its_own(name, own.name):
            known["beyond"] = graph.beyond(name)
        return known | {"candidates": in_ring(place)}
    usable = from_outside(own, place)
    if punch := bool(usable) and overlay.needs_punch(own.name, name):
        known |= Address.parse(usable[0], 0)._asdict()
    candidates = usable if place.public or place.seen == own.seen else []
    return known | {"candidates": candidates, "layout": overlay.layout_of(place), "punch": punch}

"""The overlay in one epoch, and the signed documents that describe it."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

from cacd_bootstrap.core.authority import Authority
from cacd_bootstrap.core.effects import Outbox
from cacd_bootstrap.core.saved import Head, Place
from cacd_node.overlay.directory import record_points
from cacd_node.overlay.layout import Layout
from cacd_node.overlay.topology import Pair, Topology
from cacd_node.wire.documents import Assignment, Contact, Placed, Record


class Overlay:
    """Each epoch has its own immutable overlay. Documents are signed when first asked for."""

    def __init__(
        self, authority: Authority, head: Head, places: Mapping[str, Place], direct: Iterable[Pair]
    ) -> None:
        self.head = head
        self.places = places
        # Unlike the topology, this keeps a pair that happens to be linked anyway for now.
        self.direct = {(a, b) for a, b in direct if a in places and b in places}
        layout = Layout({name: place.segment for name, place in places.items()})
        self.topology = Topology(layout, sorted(self.direct))
        self._authority = authority
        self._records: dict[str, bytes] = {}
        self._assignments: dict[str, bytes] = {}

    def successor(
        self, head: Head, places: Mapping[str, Place], direct: Iterable[Pair]
    ) -> "Overlay":
        overlay = Overlay(self._authority, head, places, direct)
        overlay._records = {
            name: record
            for name, record in self._records.items()
            if name in places and places[name].epoch == self.places[name].epoch
        }
        return overlay

    def save_over(self, previous: "Overlay", outbox: Outbox) -> None:
        outbox.save("head", self.head.encode())
        for name in sorted(previous.places.keys() - self.places.keys()):
            outbox.save(f"place/{name}", None)
        for name, place in self.places.items():
            if place is not previous.places.get(name):
                outbox.save(f"place/{name}", place.encode())
        for a, b in sorted(self.direct ^ previous.direct):
            outbox.save(f"direct/{a}/{b}", b"" if (a, b) in self.direct else None)

    def changed_since(self, previous: "Overlay") -> list[str]:
        """The peers whose assignments differ in more than the epoch."""
        before = previous._contents
        return [name for name, content in self._contents.items() if content != before.get(name)]

    def record(self, name: str) -> bytes:
        if name not in self._records:
            record = Record(
                **self._placed(name), epoch=self.places[name].epoch, layout=self.head.layout
            )
            self._records[name] = self._authority.sign(record)
        return self._records[name]

    def assignment(self, name: str) -> bytes:
        if name not in self._assignments:
            links = sorted(self.topology.adjacent[name].items())
            assignment = Assignment(
                **self._placed(name),
                epoch=self.head.epoch,
                layout=self.head.layout,
                routing=self.head.routing,
                record=self.record(name),
                neighbours=[self._contact(other, kinds) for other, kinds in links],
                serves={other: self.record(other) for other in self._served[name]},
            )
            self._assignments[name] = self._authority.sign(assignment)
        return self._assignments[name]

    def _placed(self, name: str) -> dict[str, Any]:
        """The fields that every document gives of a peer."""
        return {field: getattr(self.places[name], field) for field in Placed.model_fields}

    def _contact(self, name: str, kinds: int) -> Contact:
        place = self.places[name]
        return Contact(
            **self._placed(name),
            host=place.host,
            port=place.port,
            kinds=kinds,
            beyond=list(self.topology.neighbour(name).beyond),
        )

    @cached_property
    def _served(self) -> dict[str, dict[str, int]]:
        """For each peer, the names whose records it serves, and those records' epochs."""
        served: dict[str, dict[str, int]] = {name: {} for name in self.places}
        for name, place in sorted(self.places.items()):
            for point in record_points(name):
                served[self.topology.layout.owner(point)][name] = place.epoch
        return served

    @cached_property
    def _contents(self) -> dict[str, object]:
        """An assignment's inputs are far cheaper to compare than it is to sign."""
        seen_as = {
            name: (place, self.topology.neighbour(name).beyond)
            for name, place in self.places.items()
        }
        return {
            name: (
                self.places[name].epoch,
                {other: (kinds, seen_as[other]) for other, kinds in links.items()},
                self._served[name],
            )
            for name, links in self.topology.adjacent.items()
        }

"""A plan that peers open links for, while the overlay in force still carries the traffic.

It is made from a copy of that overlay, and then follows its joins and leaves. Its epochs begin some
way ahead, so that those of the overlay in force stay below them meanwhile.
"""

from collections import Counter
from collections.abc import Collection, Mapping
from random import Random
from typing import NamedTuple

from cacd_bootstrap.core.arranging import drop_empty_rings, resize, ring_of
from cacd_bootstrap.core.backlog import Job
from cacd_bootstrap.core.overlay import Changes, Overlay
from cacd_bootstrap.core.saved import Place
from cacd_bootstrap.planning.churn import Ring
from cacd_bootstrap.planning.direct import LINKS_PER_PEER, capped_degree
from cacd_node.overlay.layout import Layout
from cacd_node.overlay.ring import RING
from cacd_node.overlay.topology import DIRECT, Pair, ordered


class Plan(NamedTuple):
    """It may be for the members of some epochs ago."""

    layouts: Mapping[int, Layout]  # of the zones that are laid out afresh
    direct: list[Pair]  # the most useful first
    basis: bytes
    cap: int | None


class StagedOverlay:
    def __init__(
        self, plan: Plan, current: Overlay, first_epoch: int, barred: Collection[Pair], rng: Random
    ) -> None:
        self.plan = plan
        self.first_epoch = first_epoch
        self.overlay = current.copy()
        self.saves: dict[str, bytes | None] = {}  # for when it comes into force
        self.added = self.dropped = 0  # direct links
        self._barred = barred
        self._rng = rng
        self._replaced = {
            zone: entry.layout for zone, entry in current.zones.items() if zone in plan.layouts
        }
        self._layouts = {zone: number for number, zone in enumerate(self._replaced, first_epoch)}
        self._set_zones(current, max(self._layouts.values(), default=first_epoch))
        self.lags = False  # behind the overlay in force
        self._missed = Changes()

    def fits(self, current: Overlay) -> bool:
        """Whether it can still follow. If not, the plan must be staged again."""
        layouts = {zone: entry.layout for zone, entry in current.zones.items()}
        return current.head.epoch < self.first_epoch and self._replaced.items() <= layouts.items()

    def _set_zones(self, current: Overlay, epoch: int) -> None:
        laid_out = {z: current.zones[z].updated(layout=each) for z, each in self._layouts.items()}
        self.overlay.set_zones({**current.zones, **laid_out}, epoch)

    def take_changes(self) -> Changes:
        changes = self.overlay.take_changes()
        if self.saves:
            self.saves |= changes.saves
        else:
            self.saves = changes.saves
        return changes

    # --- Building

    def build(self) -> Job:
        for zone in self._layouts:
            yield from self._lay_out(zone, self.plan.layouts[zone])
        yield from self.overlay.settle()
        yield from self._relink()
        yield from self.overlay.settle()

    def _lay_out(self, zone: int, planned: Layout) -> Job:
        overlay, ring = self.overlay, Ring({})
        before = overlay.layouts[zone]
        for name in planned.names:
            ring.put(name, planned.segments[name])
            yield 1
        for name in planned.names:
            if name not in before.segments:
                ring.leave(name)
            yield 1
        for name in before.names:
            if name not in planned.segments:
                ring.join(name, self._rng.randrange(RING))
            yield 1
        overlay.layouts[zone] = ring
        for name in ring.names:
            basis = self.plan.basis if name in planned.segments else b""
            changes = {**ring.segments[name]._asdict(), "epoch": overlay.head.epoch, "basis": basis}
            overlay.put(overlay.places[name].updated(**changes))
            yield 1

    def _relink(self) -> Job:
        """Takes as many of the plan's direct links as fit, and drops all others."""
        graph, cap = self.overlay.topology, self.plan.cap or 0
        room = LINKS_PER_PEER * len(graph.places) - graph.link_count + graph.direct_count
        degrees, chosen = Counter[str](), dict[Pair, None]()
        for a, b in self.plan.direct:
            for name in (each for each in (a, b) if each in graph.places and each not in degrees):
                links = graph.adjacent[name]
                degrees[name] = capped_degree(links) - [*links.values()].count(DIRECT)
            is_needed = a in degrees and b in degrees and graph.adjacent[a].get(b, DIRECT) == DIRECT
            has_room = len(chosen) < room and max(degrees[a], degrees[b]) < cap
            if is_needed and has_room and (pair := ordered(a, b)) not in self._barred:
                chosen[pair] = None
                degrees.update(pair)
                self.added += self.overlay.link(pair, is_wanted=True)
            yield 1
        for name in list(graph.places):
            for other in graph.partners(name):
                if (pair := ordered(name, other)) not in chosen:
                    self.dropped += self.overlay.link(pair, is_wanted=False)
            yield 1

    # --- Following the overlay in force

    def note(self, changes: Changes) -> None:
        self._missed.before |= changes.before
        self._missed.unlinked += changes.unlinked
        self.lags = True

    def follow(self, current: Overlay, epoch: int) -> Job:
        """All that it reads of `current`, it reads before it first yields."""
        overlay, missed, self._missed = self.overlay, self._missed, Changes()
        self.lags = False
        resized = self._follow_rings(current, missed.before)
        for name in missed.before:
            if place := current.places.get(name):
                overlay.put(self._adopted(place, epoch))
            elif name in overlay.places:
                overlay.remove(name)
        resize(overlay, resized, epoch)
        for pair in [*missed.unlinked, *sorted(self._barred)]:
            overlay.link(pair, is_wanted=False)
        overlay.set_bridges(current.bridges)
        self._set_zones(current, epoch)
        yield from overlay.settle()

    def _follow_rings(self, current: Overlay, names: Collection[str]) -> list[str]:
        """A ring that the plan leaves alone stays the same as the one in force."""
        rings, resized = self.overlay.layouts, []
        for name in names:
            if (zone := ring_of(self.overlay.places.get(name))) is None:
                continue
            if zone not in self._layouts:
                rings[zone].remove(name)
            elif zone != ring_of(current.places.get(name)):
                resized += rings[zone].leave(name)
        for name in names:
            if (zone := ring_of(current.places.get(name))) is None:
                continue
            ring = rings.setdefault(zone, Ring({}))
            if zone not in self._layouts:
                ring.put(name, current.places[name].segment)
            elif name not in ring.segments:
                resized += ring.join(name, self._rng.randrange(RING))
        drop_empty_rings(self.overlay)
        return resized

    def _adopted(self, place: Place, epoch: int) -> Place:
        """Peers may hold records of this overlay already, so a changed one needs its epoch."""
        before = self.overlay.places.get(place.name)
        if before is None or (ring_of(before), before.key) != (ring_of(place), place.key):
            place = place.updated(epoch=epoch)
            if ring_of(place) in self._layouts:
                segment = self.overlay.layouts[place.zone].segments[place.name]
                place = place.updated(**segment._asdict(), basis=b"")
            return place
        kept: dict[str, object] = {"epoch": epoch if place.epoch > before.epoch else before.epoch}
        if ring_of(place) in self._layouts:
            kept |= {"start": before.start, "length": before.length, "basis": before.basis}
        return before.revised(epoch, **dict(place) | kept)

"""The assignments that a peer routes by: the current one, a staged one, and those just past."""

from typing import NamedTuple

from cacd_node import limits
from cacd_node.core.context import Alarm, Context, log
from cacd_node.core.effects import SaveAssignment
from cacd_node.core.events import ViewChanged
from cacd_node.overlay.ring import Segment
from cacd_node.overlay.router import Router
from cacd_node.overlay.zones import zoned_codeword
from cacd_node.wire.documents import ANY_LAYOUT, Assignment, Contact, Placed


class Locator(NamedTuple):
    """An address in the overlay. A segment means something only within its layout."""

    layout: int  # no two zones have a layout of the same number
    segment: Segment
    zone: int


class Placement:
    """An assignment, made ready for use."""

    def __init__(self, context: Context, assignment: Assignment, signed: bytes) -> None:
        self.assignment = assignment
        self.signed = signed
        self.router = Router(assignment.view(), context.rng)
        self.first_choices: dict[object, str] = {}  # The router's, by a packet's TTL and address.
        self.own = Locator(assignment.layout, assignment.segment, assignment.zone)
        self.is_leaf = assignment.leaf
        self.contacts = {contact.name: contact for contact in assignment.neighbours}
        self.placed = {each.name: each for each in (assignment, *assignment.neighbours)}
        self.locators = {assignment.name: self.own} | {
            each.name: Locator(each.layout or assignment.layout, each.segment, each.zone)
            for each in assignment.neighbours
            if not each.leaf
        }

    def look_beyond(self, name: str, segments: tuple[Segment, ...]) -> None:
        """`segments` are those of that neighbour's own neighbours."""
        view = self.router.view
        if view.neighbours[name].beyond != segments:
            view.neighbours[name] = view.neighbours[name]._replace(beyond=segments)
            self.router.forget_rankings()
            self.first_choices.clear()

    def is_in_ring_of(self, zone: int) -> bool:
        return zone == self.own.zone and not self.is_leaf

    def point(self, zone: int, point: int) -> Locator:
        layout = self.own.layout if self.is_in_ring_of(zone) else ANY_LAYOUT
        return Locator(layout, Segment(point, 1), zone)

    def codeword_of(self, placed: Placed) -> str:
        if self.assignment.zones is None:
            return str(placed.segment.codeword)
        return zoned_codeword(placed.zone, placed.segment, is_leaf=placed.leaf)


class Views:
    def __init__(self, context: Context) -> None:
        self.current: Placement | None = None
        self.staged: Placement | None = None
        self.spread = 0.0  # seconds, over which the staged links are to be dialled
        self.past: dict[int, Placement] = {}  # by layout
        self._context = context

    def contacts(self) -> dict[str, Contact]:
        """Everyone to be linked to."""
        held = [placement for placement in (self.current, self.staged) if placement]
        return {name: each for placement in held for name, each in placement.contacts.items()}

    def in_layout(self, layout: int) -> Placement | None:
        if self.current and (layout == self.current.own.layout or layout == ANY_LAYOUT):
            return self.current
        return self.past.get(layout)

    def install(self, assignment: Assignment, signed: bytes) -> None:
        if self._is_news(assignment):
            self._enter(Placement(self._context, assignment, signed))

    def stage(self, assignment: Assignment, signed: bytes, spread: float) -> None:
        if self._is_news(assignment):
            self.staged, self.spread = Placement(self._context, assignment, signed), spread
            self._context.events.append(ViewChanged())

    def switch(self, epoch: int) -> None:
        if self.staged and self.staged.assignment.epoch == epoch:
            self._enter(self.staged)

    def switch_to_layout(self, layout: int) -> None:
        """Nobody uses a layout before the coordinator commits it, so seeing it is a Switch."""
        if self.staged and self.staged.own.layout == layout and not self.in_layout(layout):
            self._enter(self.staged)

    def unstage(self) -> None:
        if self.staged:
            self.staged = None
            self._context.events.append(ViewChanged())

    def _is_news(self, assignment: Assignment) -> bool:
        return self.current is None or assignment.epoch > self.current.assignment.epoch

    def _enter(self, placement: Placement) -> None:
        before, self.current = self.current, placement
        assignment = placement.assignment
        if self.staged and self.staged.assignment.epoch <= assignment.epoch:
            self.staged = None
        if before and before.own.layout != assignment.layout and not before.is_leaf:
            self._keep_for_a_while(before)
        if before is None or before.own != placement.own:
            role = "a leaf of" if assignment.leaf else "in"
            log.info(
                "epoch %d: codeword %s, degree %d%s",
                *(assignment.epoch, placement.codeword_of(assignment), len(assignment.neighbours)),
                f", {role} zone {assignment.zone_name}" if assignment.zones else "",
            )
        self._context.effects.append(SaveAssignment(placement.signed, bool(assignment.zones)))
        self._context.events.append(ViewChanged())

    def _keep_for_a_while(self, placement: Placement) -> None:
        layout = placement.own.layout

        def forget() -> None:
            self.past.pop(layout, None)

        self.past[layout] = placement
        if len(self.past) > limits.OLD_LAYOUTS:
            del self.past[min(self.past)]
        Alarm(self._context, forget).after(limits.OLD_LAYOUT_GRACE)

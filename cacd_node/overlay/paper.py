"""The paper's routing: a walk that shifts in, or out, every bit of a codeword."""

from collections.abc import Container
from random import Random
from typing import Literal, NamedTuple

from cacd_node.overlay.ring import Codeword, Segment
from cacd_node.overlay.topology import View

PaperRouting = Literal["paper", "forward", "backward"]


class Walk(NamedTuple):
    """The header's state: the direction, the codeword where the walk began, and its counter."""

    forward: bool
    origin_bits: int
    origin_width: int
    step: int


def next_hop(
    routing: PaperRouting,
    view: View,
    target: Segment,
    walk: Walk | None,
    live: Container[str],
    rng: Random,
) -> tuple[str | None, Walk | None]:
    """Follow `walk`, or begin one. If its link is down, a random neighbour begins afresh."""
    goal = target.codeword
    forward, *origin_code, step = walk or _begin(routing, view.segment.codeword, goal)
    origin = Codeword(*origin_code)
    while step < (goal if forward else origin).width:
        step += 1
        if forward:
            point = goal.suffix(step).then(origin).point
        else:
            point = origin.suffix(origin.width - step).then(goal).point
        if view.segment.covers(point):
            continue  # a step inside one segment is no network hop
        owner = view.owner(point)
        if owner is not None and owner in live:
            return owner, Walk(forward, origin.bits, origin.width, step)
        break
    alive = [name for name in view.neighbours if name in live]
    return (rng.choice(alive) if alive else None), None


def _begin(routing: PaperRouting, origin: Codeword, goal: Codeword) -> Walk:
    forward = goal.width < origin.width if routing == "paper" else routing == "forward"
    return Walk(forward, origin.bits, origin.width, 0)

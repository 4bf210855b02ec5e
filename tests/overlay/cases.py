"""Distributions and shifts for the property tests. Every run sees the same ones."""

import math
from fractions import Fraction

from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from cacd_node.overlay.layout import FLOOR, Layout
from cacd_node.overlay.ring import MASK, RING, Segment
from cacd_node.overlay.topology import Topology
from tests.overlay import naive

TABLE_1 = [0.1, 0.15, 0.2, 0.25, 0.1, 0.2]

_WEIGHT = st.one_of(
    st.integers(0, 8),  # boundaries and midpoints that fall exactly on each other
    st.floats(0, 1),
    st.integers(-40, 40).map(lambda exponent: 2.0**exponent),
    st.floats(0, allow_infinity=False),
)
SHIFTS = st.one_of(
    st.integers(0, RING - 1),
    st.integers(0, 15).map(lambda sixteenths: sixteenths * RING // 16),
    st.sampled_from([1, RING - 1, RING // 2 - 1]),
)
_CORNERS = [
    [1],
    [0],
    [1, 1],
    [1, 0],
    [1, 1, 1],
    [0, 0, 0],
    [1, 0, 0],
    [1, 1, 0],
    [0, 3, 0, 1, 0],
    [9, 1, 1, 1],  # one peer above half of the ring
    [1, 1e9, 1],
    [1e308, 1e308, 5e-324],
    TABLE_1,
]


def seeded(examples):
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=[HealthCheck.too_slow],
    )


def for_any_layout(examples=150, most=24):
    """Gives the test `weights` and `shift`: the corner cases, wrapped and not, then drawn ones."""

    def decorate(test):
        for weights in _CORNERS:
            for shift in (0, RING // 3, RING - 1):
                test = example(weights=weights, shift=shift)(test)
        sizes = st.integers(1, most)
        lists = sizes.flatmap(lambda size: st.lists(_WEIGHT, min_size=size, max_size=size))
        return seeded(examples)(given(weights=lists, shift=SHIFTS)(test))

    return decorate


def keeps_the_bound(routing, hops, shares):
    """Below H+2, which the paper's routings can reach in one case and never pass.

    If every share is a power of two, the floor of an idle peer costs all others a whole bit.
    """
    bits = [-math.log2(share) for share in shares if share]
    entropy = sum(width * 2**-width for width in bits)
    floored = min(shares) < FLOOR / RING
    dyadic = all(abs(width - round(width)) < 1e-9 for width in bits if width < 36)
    if floored and dyadic and routing != "greedy":
        return hops <= entropy + 2
    return hops < entropy + 2


def names_for(weights):
    return [f"u{number}" for number in range(1, len(weights) + 1)]


def build(weights, shift, direct=()):
    return Topology(Layout.from_weights(names_for(weights), weights, shift), direct)


def naive_twin(topology):
    segments = topology.layout.segments
    return naive.Overlay(
        {
            name: (Fraction(start, RING), Fraction(length, RING))
            for name, (start, length) in segments.items()
        }
    )


def distance(a: Segment, b: Segment) -> int:
    """The fewest doublings (x -> 2x mod 1) after which one of two segments meets the other.

    It is below the width of the shorter codeword, and unless it is zero, the owner of either
    segment has a neighbour at a lower distance.
    """
    a_start, a_length = a_from, a_span = a
    b_start, b_length = b_from, b_span = b
    doublings = 0
    while not (
        (b_start - a_from) & MASK < a_span
        or (a_start - b_from) & MASK < b_span
        or (a_from - b_start) & MASK < b_length
        or (b_from - a_start) & MASK < a_length
    ):
        a_from, a_span, b_from, b_span = 2 * a_from, 2 * a_span, 2 * b_from, 2 * b_span
        doublings += 1
    return doublings

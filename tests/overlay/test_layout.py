from fractions import Fraction
from itertools import permutations

from cacd_node import limits
from cacd_node.overlay.directory import record_points
from cacd_node.overlay.layout import FLOOR
from cacd_node.overlay.ring import RING, Codeword
from tests.overlay import naive
from tests.overlay.cases import build, for_any_layout, naive_twin, names_for


@for_any_layout()
def test_segments_tile_the_ring_in_order_from_the_shift(weights, shift):
    segments = build(weights, shift).layout.segments
    position = shift
    for name in names_for(weights):
        assert segments[name].start == position % RING
        assert segments[name].length > 0
        position += segments[name].length
    assert position == shift + RING


@for_any_layout()
def test_lengths_are_the_shares_but_for_the_floor(weights, shift):
    segments = build(weights, shift).layout.segments
    exact = [Fraction(weight) for weight in weights] if any(weights) else [1] * len(weights)
    for name, weight in zip(names_for(weights), exact, strict=True):
        ideal = Fraction(weight) / sum(exact) * RING
        assert abs(segments[name].length - ideal) <= len(weights) * FLOOR + 1
        assert segments[name].length >= FLOOR - 1


@for_any_layout()
def test_the_ends_of_a_segment_belong_to_it(weights, shift):
    layout = build(weights, shift).layout
    for name, (start, length) in layout.segments.items():
        assert layout.owner(start) == layout.owner((start + length - 1) % RING) == name


@for_any_layout()
def test_codewords_equal_the_naive_ones(weights, shift):
    topology = build(weights, shift)
    codewords = {name: str(segment.codeword) for name, segment in topology.layout.segments.items()}
    assert codewords == naive_twin(topology).codewords


@for_any_layout()
def test_codewords_are_prefix_free(weights, shift):
    segments = build(weights, shift).layout.segments.values()
    for a, b in permutations([str(segment.codeword) for segment in segments], 2):
        assert not a.startswith(b)


@for_any_layout()
def test_every_point_under_a_codeword_lies_inside_its_segment(weights, shift):
    for segment in build(weights, shift).layout.segments.values():
        bits = str(segment.codeword)
        offset = (naive.value(bits) - Fraction(segment.start, RING)) % 1
        fits = offset + Fraction(1, 2 ** len(bits)) <= Fraction(segment.length, RING)
        assert fits or segment.length == RING


def test_a_codeword_keeps_its_leading_zeros():
    assert str(Codeword.parse("0010")) == "0010"
    assert Codeword.parse("0010").point == RING // 8


def test_each_name_has_its_own_distinct_directory_points():
    points = record_points("alice") + record_points("bob")
    assert len(set(points)) == 2 * limits.DIRECTORY_REPLICAS
    assert all(0 <= point < RING for point in points)

from itertools import pairwise

from hypothesis import given, settings
from hypothesis import strategies as st

from cacd_bootstrap.planning.churn import Ring
from cacd_node.overlay.layout import Layout
from cacd_node.overlay.ring import MASK, RING
from cacd_node.overlay.topology import Topology
from tests.zonings import merge, split

weights = st.lists(st.sampled_from([0, 0, 1, 2, 3, 50, 1000]), min_size=1, max_size=30)
layouts = st.builds(
    lambda shares, shift: Layout.from_weights([f"p{i}" for i in range(len(shares))], shares, shift),
    weights,
    st.integers(0, MASK),
)
seeded = settings(derandomize=True, deadline=None)


@seeded
@given(layouts)
def test_a_ring_finds_each_peers_links_by_themselves(layout):
    ring = Ring(layout.segments)
    assert {name: ring.links_of(name) for name in ring.names} == Topology(layout).adjacent


def assert_tiles(layout):
    segments = list(layout.segments.values())
    assert sum(length for _, length in segments) == RING
    assert all(length >= 4 for _, length in segments)
    assert all(a.start + a.length == b.start for a, b in pairwise(segments))


@seeded
@given(layouts, st.integers(1, 40))
def test_a_batch_of_joins_equals_the_rule_applied_one_at_a_time(layout, count):
    joining = [f"new{index}" for index in range(count)]
    lengths = {name: segment.length for name, segment in layout.segments.items()}
    for name in joining:
        fair = RING // (len(lengths) + 1)
        ranked = sorted(lengths, key=lambda each: (-lengths[each], each))
        donor = next((n for n in ranked if fair // 2 <= lengths[n] <= 4 * fair), ranked[0])
        lengths[name] = min(lengths[donor] // 2, fair)
        lengths[donor] -= lengths[name]
    after = split(layout, joining, 0)
    assert {name: segment.length for name, segment in after.segments.items()} == lengths
    assert_tiles(after)


@seeded
@given(layouts, st.data())
def test_leaves_keep_the_ring_tiled_and_take_nothing_from_those_who_stay(layout, data):
    leaving = data.draw(st.sets(st.sampled_from(layout.names)))
    after = merge(layout, leaving)
    assert set(after.names) == set(layout.names) - leaving
    if after:
        assert_tiles(after)
    for name, segment in after.segments.items():
        assert segment.covers(layout.segments[name].start)
        assert segment.length >= layout.segments[name].length


def test_a_leaver_gives_its_segment_to_the_shorter_neighbour():
    layout = Layout.from_weights("abcd", [4, 1, 2, 1], 5)
    assert merge(layout, ["b"]).segments["c"].length == RING * 3 // 8
    assert merge(layout, ["d"]).segments["c"].length == RING * 3 // 8


def test_splitting_an_empty_ring_stays_within_a_factor_of_two_of_uniform():
    layout = split(Layout({}), [f"p{index}" for index in range(300)], 12345)
    assert layout.segments["p0"].start == 12345
    assert all(RING / 600 <= length <= RING / 150 for _, length in layout.segments.values())

from itertools import product

from cacd_node.overlay.topology import kind_names
from tests.overlay.cases import TABLE_1, build, distance, for_any_layout, naive_twin


@for_any_layout()
def test_links_and_their_kinds_equal_the_naive_construction(weights, shift):
    topology = build(weights, shift)
    expected = naive_twin(topology).kinds
    assert expected == {
        (a, b): set(kind_names(kinds))
        for a, others in topology.adjacent.items()
        for b, kinds in others.items()
    }
    assert topology.links() == sorted((a, b) for a, b in expected if a < b)


@for_any_layout(most=120)
def test_there_are_at_most_four_links_for_each_peer(weights, shift):
    assert len(build(weights, shift).links()) <= 4 * len(weights)


@for_any_layout(examples=60, most=10)
def test_distance_equals_the_naive_one(weights, shift):
    topology = build(weights, shift)
    segments, twin = topology.layout.segments, naive_twin(topology)
    for a, b in product(segments, repeat=2):
        assert distance(segments[a], segments[b]) == twin.distance(a, b)


@for_any_layout()
def test_some_neighbour_is_always_nearer(weights, shift):
    topology = build(weights, shift)
    segments = topology.layout.segments
    for dst, target in segments.items():
        far = {name: distance(segment, target) for name, segment in segments.items()}
        for name in segments.keys() - {dst}:
            assert min(far[other] for other in topology.adjacent[name]) < far[name]


def test_a_direct_link_is_added_only_between_two_members_that_have_no_link():
    plain = build(TABLE_1, 0)
    wanted = [("u5", "u1"), ("u1", "u5"), ("u1", "u2"), ("u1", "gone"), ("u3", "u3")]
    topology = build(TABLE_1, 0, wanted)
    assert topology.direct == [("u1", "u5")]
    assert set(topology.links()) - set(plain.links()) == {("u1", "u5")}
    assert kind_names(topology.adjacent["u5"]["u1"]) == ["direct"]


def test_a_view_holds_the_neighbours_and_the_segments_of_theirs():
    topology = build(TABLE_1, 0)
    segments, view = topology.layout.segments, topology.view("u1")
    assert view.neighbours.keys() == {"u2", "u4", "u6"}
    assert view.neighbours["u2"].beyond == (segments["u1"], segments["u3"], segments["u4"])
    assert view.owner(segments["u4"].start) == "u4"
    assert view.owner(segments["u3"].start) is None

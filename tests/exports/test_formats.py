import math
import re
from itertools import pairwise
from random import Random
from xml.etree import ElementTree

import pytest

from cacd_bootstrap.planning.planner import Plan
from cacd_node.overlay.layout import Layout
from cacd_node.overlay.ring import RING
from cacd_node.overlay.topology import Topology
from cacd_tools.exports import svg
from cacd_tools.exports.graphml import graphml_lines
from cacd_tools.exports.labels import shortened, spread

TABLE_1 = {"u1": 0.1, "u2": 0.15, "u3": 0.2, "u4": 0.25, "u5": 0.1, "u6": 0.2}
AWKWARD = ["<script>&amp;", '"it\'s"', "東京", "a\x1b", "a\\x1b", "]]>", "\ud800\uffff"]
WRITTEN = ["<script>&amp;", '"it\'s"', "東京", "a\\x1b", "a\\x1b", "]]>", "\\ud800\\uffff"]


def planned(weights, direct=(), shift=0):
    layout = Layout.from_weights(list(weights), list(weights.values()), shift)
    return Plan(Topology(layout, direct), shift)


def parsed(lines):
    return ElementTree.fromstring("\n".join(lines).encode("ascii"))


def group(picture, name, tag):
    return picture.findall(f"{{*}}g[@id='{name}']/{{*}}{tag}")


def turns(path):
    """Where the points of a path lie, clockwise from the top."""
    points = re.findall(r"(-?\d+\.\d+),(-?\d+\.\d+)", path.get("d"))
    return [math.atan2(float(x), -float(y)) / math.tau % 1 for x, y in points]


def test_graphml_holds_the_segments_and_each_link_once_with_its_kinds():
    graph = parsed(graphml_lines(planned(TABLE_1, [("u2", "u6")])))
    u4 = {data.get("key"): data.text for data in graph.find(".//{*}node[@id='u4']")}
    assert (float(u4["start"]), float(u4["length"])) == pytest.approx((0.45, 0.25))
    assert u4["codeword"] == "100"
    edges = graph.findall(".//{*}edge")
    kinds = {(edge.get("source"), edge.get("target")): edge[0].text for edge in edges}
    assert len(edges) == len(kinds) == 12
    assert kinds["u2", "u6"] == "direct"
    assert kinds["u1", "u2"] == "ring left"
    assert kinds["u1", "u4"] == "right"


def test_names_stay_text_and_stay_distinct():
    plan = planned(dict.fromkeys(AWKWARD, 1))
    assert [label.text for label in group(parsed(svg.svg_lines(plan)), "labels", "text")] == WRITTEN
    ids = [node.get("id") for node in parsed(graphml_lines(plan)).findall(".//{*}node")]
    assert ids == [*WRITTEN[:3], "a\\x1b'", *WRITTEN[4:]]


def test_segments_are_to_scale_even_across_zero():
    picture = parsed(svg.svg_lines(planned(TABLE_1, shift=RING // 2)))
    arcs = {path[0].text[:2]: turns(path) for path in group(picture, "segments", "path")}
    lengths = {name: (end - start) % 1 for name, (start, _, end) in arcs.items()}
    assert lengths == pytest.approx(TABLE_1, abs=1e-4)
    assert arcs["u4"] == pytest.approx([0.95, 0.075, 0.2], abs=1e-4)


def test_a_chord_joins_the_middles_of_its_peers_in_the_colour_of_its_kind():
    picture = parsed(svg.svg_lines(planned(TABLE_1, [("u2", "u6")])))
    [chord] = group(picture, "direct-links", "path")
    assert turns(chord)[::2] == pytest.approx([0.175, 0.9], abs=1e-4)
    assert len(group(picture, "ring-links", "path")) == 6
    assert "direct 1" in [entry.text for entry in group(picture, "legend", "text")]


def test_a_lone_peer_gets_the_whole_ring():
    [arc] = group(parsed(svg.svg_lines(planned({"only": 1}))), "segments", "path")
    assert turns(arc) == pytest.approx([0, 0.5, 0], abs=1e-4)


def test_a_large_plan_keeps_its_longest_segments_and_says_what_it_leaves_out():
    picture = parsed(svg.svg_lines(planned({f"p{rank}": 1 / rank for rank in range(1, 2501)})))
    labels = {label.text for label in group(picture, "labels", "text")}
    assert labels == {f"p{rank}" for rank in range(1, 151)}
    assert len(group(picture, "segments", "path")) == 2000
    assert sum(len(group(picture, f"{kind}-links", "path")) for kind in svg.LINK_COLOURS) == 3000
    legend = " ".join(entry.text for entry in group(picture, "legend", "text"))
    assert all(limit in legend for limit in ("150 longest", "2,000 longest", "random 3,000"))


@pytest.mark.parametrize("seed", range(20))
def test_crowded_labels_move_apart_even_across_zero(seed):
    rng = Random(seed)
    places = spread(sorted(rng.gauss(0, rng.random() / 5) % 1 for _ in range(150)), 0.006)
    assert min(b - a for a, b in pairwise([*places, places[0] + 1])) > 0.006 - 1e-9


def test_labels_move_no_further_than_they_must():
    assert spread([0.2, 0.5, 0.5], 0.1) == pytest.approx([0.2, 0.45, 0.55])


def test_long_names_lose_their_middle():
    assert shortened("rack-1.example.org-17", 9) == "rack…g-17"
    assert shortened("東京都千代田区", 9) == "東京…田区"

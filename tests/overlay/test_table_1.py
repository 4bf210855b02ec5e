"""The six-peer example that the paper works through."""

import pytest

from cacd_node.overlay.ring import RING
from cacd_node.overlay.router import Model
from cacd_node.overlay.topology import kind_names
from tests.overlay.cases import TABLE_1, build


@pytest.mark.parametrize("weights", [TABLE_1, [10, 15, 20, 25, 10, 20]])
def test_all_six_codewords_come_out(weights):
    codewords = [str(segment.codeword) for segment in build(weights, 0).layout.segments.values()]
    assert codewords == ["00001", "0010", "0101", "100", "11000", "1110"]


def test_segments_start_at_the_running_sums():
    starts = [segment.start / RING for segment in build(TABLE_1, 0).layout.segments.values()]
    assert starts == pytest.approx([0, 0.1, 0.25, 0.45, 0.7, 0.8], abs=1 / RING)


def test_u6_reaches_u4_by_u3_and_u2_in_forward_routing():
    assert Model(build(TABLE_1, 0), "forward").route("u6", "u4") == ["u6", "u3", "u2", "u4"]


def test_u4_has_the_links_that_the_paper_lists():
    kinds = {name: kind_names(bits) for name, bits in build(TABLE_1, 0).adjacent["u4"].items()}
    assert {name for name in kinds if "left" in kinds[name]} == {"u2", "u3"}
    assert {name for name in kinds if "right" in kinds[name]} == {"u5", "u6"}
    assert kinds["u1"] == ["backward"]

from itertools import pairwise

import pytest

from cacd_bootstrap.planning.demand import Demand
from cacd_bootstrap.planning.planner import PlanOptions
from cacd_tools.testbed.forecast import informed_hops
from cacd_tools.testbed.report import BAR_WIDTH, chart
from cacd_tools.testbed.timeline import MAX_WINDOWS, Timeline
from cacd_tools.testbed.workload import Workload
from tests.tools.running import json_of


def test_a_late_receipt_counts_where_it_was_sent_and_is_not_recent():
    timeline = Timeline()
    assert timeline.recent_hops is None
    for sent_at, hops in [(4.9, 9), (5.0, 2), (9.9, 1), (0.5, 7)]:
        timeline.count(sent_at, hops)
    assert timeline.recent_hops == 1.5
    means = [window.mean_hops for window in timeline.windows]
    assert means == [7, None, None, None, 9, 2, None, None, None, 1]


def test_a_long_run_stays_bounded_and_loses_no_message_or_event():
    timeline, seconds = Timeline(), 10_001
    for second in range(seconds):
        timeline.count(second + 0.5, 1 if second >= seconds - 5 else 3)
        if second % 10 == 0:
            timeline.mark(second, "relink")
    assert timeline.recent_hops == 1
    for windows, most in [(timeline.windows, MAX_WINDOWS), (timeline.at_most(16), 16)]:
        assert most / 2 <= len(windows) <= most
        assert (windows[0].start, windows[-1].end) == (0, seconds)
        assert all(a.end == b.start for a, b in pairwise(windows))
        assert all(window.messages == window.end - window.start for window in windows)
        assert sum(window.hops for window in windows) == 3 * seconds - 10
        assert sum(window.events["relink"] for window in windows) == 1001


def test_the_chart_has_one_scale_and_names_each_event():
    timeline = Timeline()
    timeline.count(0, 3)
    timeline.count(2, 2)
    for event in ("shift", "replan", "replan"):
        timeline.mark(2, event)
    assert [" ".join(line.split()) for line in chart(timeline.windows, 1.5)[1:]] == [
        f"0-1 3.00 {'#' * BAR_WIDTH}",
        "1-2 -",
        f"2-3 2.00 {'#' * (BAR_WIDTH // 2)} demand shifted, full re-plan x2",
        f"informed 1.50 {'#' * (BAR_WIDTH // 4)} a plan that knows the demand",
    ]


@pytest.mark.parametrize("nodes", [2, 9])
def test_a_shift_gives_every_peer_the_part_of_another_as_the_seed_decides(nodes):
    def names_drawn(shifted):
        workload = Workload(Demand.zipf(nodes, 1, seed=3), seed=3)
        if shifted:
            workload.shift()
        return [name for _ in range(500) for name in workload.draw()]

    renaming = set(zip(names_drawn(False), names_drawn(True), strict=True))
    assert len(renaming) == len({new for _, new in renaming}) == nodes
    assert all(old != new for old, new in renaming)
    assert names_drawn(True) == names_drawn(True)


def test_the_informed_figure_is_that_of_cacd_simulate():
    simulated = json_of("simulate", "--nodes", "30", "--seed", "2", "--max-degree", "12")
    informed = informed_hops(Demand.zipf(30, 1, seed=2), PlanOptions(max_degree=12, seed=2))
    assert informed == pytest.approx(simulated["epl"])

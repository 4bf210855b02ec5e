from random import Random

from cacd_node import limits
from cacd_node.core.context import Context
from cacd_node.core.control.meter import Meter


def test_a_flood_of_rare_destinations_does_not_push_out_a_heavy_one():
    meter = Meter(Context("me", 0, Random(0)))
    for index in range(100_000):
        meter.count(f"rare{index}", 10)
        if index % 100 == 0:
            meter.count("heavy", 10)
    report = meter.take()
    assert len(report) <= limits.MAX_REPORT_NAMES
    assert 1000 - 101_000 / limits.MAX_REPORT_NAMES <= report["heavy"] <= 1000
    assert meter.take() == {}


def test_a_long_outage_is_not_reported_as_one_burst():
    context = Context("me", 0, Random(0))
    meter = Meter(context)
    for _ in range(1000):
        meter.count("bob", 10)
    context.now = 100 * limits.LONGEST_REPORT_SPAN
    assert meter.take() == {"bob": 10}

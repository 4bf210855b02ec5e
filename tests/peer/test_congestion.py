"""A channel's window, on a route with a fixed rate and a queue that drops nothing."""

from random import Random

import pytest

from cacd_node import limits
from cacd_node.core.context import Context
from cacd_node.core.transport.congestion import CongestionWindow


def round_trips(congestion, rate, unloaded, chunks=3000):
    """The later half of them."""
    trips = []
    for _ in range(chunks):
        trips.append(max(unloaded, congestion.window / rate))
        congestion.measured(trips[-1])
        congestion.acknowledged(limits.CHUNK_BYTES)
    return trips[chunks // 2 :]


@pytest.fixture
def congestion():
    return CongestionWindow(Context("me", 0, Random(0)))


def test_a_bulk_flow_keeps_the_route_busy_and_its_queue_short(congestion):
    congestion.measured(0.002)
    trips = round_trips(congestion, rate=50e6, unloaded=0.002)
    assert 0.002 < min(trips) <= max(trips) < 0.003 + limits.QUEUEING_DELAY


def test_the_window_opens_again_on_a_route_that_has_become_longer(congestion):
    round_trips(congestion, rate=50e6, unloaded=0.002)
    round_trips(congestion, rate=1e9, unloaded=0.1)
    assert congestion.window == limits.MAX_WINDOW

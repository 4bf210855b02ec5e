"""A channel's window, on a route with a fixed rate and a queue that drops nothing."""

from random import Random

import pytest

from cacd_node import limits
from cacd_node.core.context import Context
from cacd_node.core.pacing import Pacing


def round_trips(pacing, rate, unloaded, chunks=3000):
    """The later half of them."""
    trips = []
    for _ in range(chunks):
        trips.append(max(unloaded, pacing.window / rate))
        pacing.measured(trips[-1])
        pacing.acknowledged(limits.CHUNK_BYTES)
    return trips[chunks // 2 :]


@pytest.fixture
def pacing():
    return Pacing(Context("me", 0, Random(0)))


def test_a_bulk_flow_keeps_the_route_busy_and_its_queue_short(pacing):
    pacing.measured(0.002)
    trips = round_trips(pacing, rate=50e6, unloaded=0.002)
    assert 0.002 < min(trips) <= max(trips) < 0.003 + limits.QUEUEING_DELAY


def test_the_window_opens_again_on_a_route_that_has_become_longer(pacing):
    round_trips(pacing, rate=50e6, unloaded=0.002)
    round_trips(pacing, rate=1e9, unloaded=0.1)
    assert pacing.window == limits.MAX_WINDOW

"""What a peer reports as the round trip to another."""

from random import Random
from unittest.mock import Mock

import pytest

from cacd_node import limits
from cacd_node.core.context import Context
from cacd_node.core.link.races import Winner
from cacd_node.core.link.trials import Trials
from cacd_node.wire.control import Measure, Pong
from cacd_node.wire.names import Address

KERNEL = 0.0001


@pytest.mark.parametrize(
    ("turn", "reported"), [(limits.TRIAL_PING_INTERVAL + 0.001, None), (0.5, KERNEL)]
)
def test_steady_pings_show_a_distance_only_if_this_host_keeps_time(turn, reported):
    """Each pong is read one turn of the event loop after its ping has left."""
    context, races, membership = Context("alice", 0, Random(0)), Mock(), Mock()
    trials = Trials(context, races, membership)
    trials.start(Measure(number=1, name="bob", candidates=["192.0.2.1:7000"]))
    finished = races.start.call_args.args[-1]
    finished(Winner(7, b"", Address("192.0.2.1", 7000), KERNEL))
    for _ in range(limits.TRIAL_PINGS):
        pong = Pong(stamp=context.stamp)
        context.now += turn
        trials.received(7, [pong.encode()])
        context.next_event()
    (measured,) = membership.send.call_args.args
    assert measured.round_trip == pytest.approx(reported or turn, abs=1e-5)

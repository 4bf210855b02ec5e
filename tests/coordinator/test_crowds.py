"""Many peers that start on one host share an epoch."""

import pytest

from cacd_bootstrap import limits
from cacd_bootstrap.core.batch import Batch
from cacd_node.wire.features import ALL_FEATURES
from tests.coordinator.harness import World, join_message


@pytest.mark.parametrize(("hosts", "epoch"), [(1, 0), (2, 1)])
def test_a_batch_waits_only_for_a_crowd_on_one_host(hosts, epoch):
    """The first peer needs no survey, and the others never answer theirs."""
    world = World()
    world.run(limits.SWEEP_INTERVAL - 0.01)
    for index in range(limits.CROWD + 2):
        peer = world.connect(f"192.0.2.{1 + index % hosts}")
        peer.send(join_message(peer.inbox[0], f"p{index}", features=ALL_FEATURES))
    world.run(limits.BATCH_LONGEST_WAIT + 1)
    assert world.epoch == epoch


def test_a_batch_is_held_only_so_long():
    batch = Batch()
    for second in range(30):
        batch.add(f"p{second}", second, urgent=False)
        batch.hold(second)
    assert batch.due == limits.BATCH_LONGEST_HOLD


def test_a_leave_ends_the_hold():
    batch = Batch()
    batch.add("newcomer", 0, urgent=False)
    batch.hold(0)
    batch.add("leaver", 1, urgent=True)
    batch.hold(1)
    assert batch.due == 1 + limits.BATCH_URGENT_WAIT

"""Running peers follow a coordinator that is restored from a backup."""

import asyncio
import shutil

from cacd_bootstrap import limits
from cacd_bootstrap.core.restoring import restored
from cacd_bootstrap.core.saved import Saved
from cacd_node.wire import control
from tests.coordinator.harness import World
from tests.peer.chatter import chatter
from tests.peer.cluster import names, until
from tests.tools.running import output_of


async def test_running_peers_follow_one_backup_that_is_restored_twice(bare_cluster, etcd):
    """First to SQLite and then to etcd. Both are empty, so only the clock says how far to jump."""
    cluster, backup = bare_cluster, bare_cluster.folder / "backup"
    settings = "--open", "--replan-interval", "inf"
    folder = cluster.start_coordinator(*settings).folder
    nodes = await cluster.nodes(*names(5))
    await asyncio.to_thread(output_of, "store", "backup", backup, "--state-dir", folder)
    nodes.append(await cluster.node("later"))

    async def all_placed():
        return len((await cluster.admin("topology"))["peers"]) == len(nodes)

    async with chatter(nodes) as traffic:
        for where in (("--state-dir", folder), ("--store", etcd.url())):
            lost_epoch = (await cluster.admin("replan", "POST"))["epoch"]
            await cluster.settled(*nodes)
            cluster.kill_coordinator()
            shutil.rmtree(folder)
            await asyncio.to_thread(output_of, "store", "restore", backup, *where)
            await asyncio.to_thread(cluster.restart_coordinator, *settings, *where)
            await until(all_placed)
            await cluster.settled(*nodes)
            assert min([(await node.status())["layout"] for node in nodes]) > lost_epoch
            await traffic.flows()


def test_no_name_is_denied_until_the_peers_that_the_backup_lacks_could_return():
    world = World()
    world.populate(1)
    world = World(store=restored(world.store, Saved(), world.wall))
    asker = world.join("p0")
    for name in ("later", "nobody"):
        asker.send(control.Find(name=name))
    world.run(limits.RESTORE_SWEEPS - 2)
    world.join("later")
    world.run(3)
    answers = [(found.name, bool(found.record)) for found in asker.got(control.Found)]
    assert answers == [("later", True), ("nobody", False)]


def test_a_cut_off_peer_is_kept_and_gets_the_restored_layout_only_after_that():
    world = World()
    world.populate(2, ephemeral=True)
    world = World(store=restored(world.store, Saved(), world.wall))
    neighbour = world.join("p0", ephemeral=True)
    for _ in range(limits.RESTORE_SWEEPS + 1):
        assert not neighbour.got(control.PassOn)
        neighbour.send(control.Pulse(linked=["p1"]))
        world.run(1)
    assert [each.name for each in neighbour.got(control.PassOn)] == ["p1"]

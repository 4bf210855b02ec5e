"""Busy pairs behind two NATs, which try TCP simultaneous open."""

from time import monotonic

from tests.networks.deployment import eventually
from tests.peer.chatter import chatter

DIRECT_WITHIN = 60
QUIET = 12  # It is longer than the time between two reviews, each of which might start a try.
MOST_PUNCHES = 12  # This allows each end two rounds of three tries.


async def test_a_busy_pair_links_directly_if_its_nats_keep_ports_and_else_gives_up(deploy):
    overlay = deploy({("east", "west"): 0.003})
    lucky, unlucky = ("alice", "bob"), ("carol", "dave")
    overlay.start("cloud-a", "cloud-b")
    for pair in (lucky, unlucky):
        for name, region in zip(pair, ("east", "west"), strict=True):
            overlay.internet.add_site(f"{name}-home", region, keeps_ports=pair is lucky)
            overlay.start(name, at=f"{name}-home")
    peers = await overlay.ready()
    first_seen = {}

    async def the_lucky_are_one_hop_apart():
        for src, dst in (lucky, lucky[::-1]):
            assert await overlay.path(src, dst) == [src, dst]

    async def the_unlucky_have_stopped_trying():
        counters = [(await overlay.status(name))["counters"] for name in unlucky]
        punches = sum(each.get("punches", 0) for each in counters)
        assert punches > 0
        assert first_seen.setdefault(punches, monotonic()) < monotonic() - QUIET
        return punches

    nodes = [peers[name] for name in (*lucky, *unlucky)]
    busy = [(peers[a], peers[b]) for pair in (lucky, unlucky) for a, b in (pair, pair[::-1])]
    async with chatter(nodes, pairs=busy):
        await eventually(the_lucky_are_one_hop_apart, within=DIRECT_WITHIN)
        assert await eventually(the_unlucky_have_stopped_trying) <= MOST_PUNCHES
        assert {"cloud-a", "cloud-b"} & {*await overlay.path(*unlucky)}
        await the_lucky_are_one_hop_apart()

import asyncio
from collections import Counter
from contextlib import AsyncExitStack, aclosing, closing

import pytest

from cacd_node.errors import DeliveryTimeout
from cacd_node.wire.names import Address
from cacd_tools.testbed.delay_proxy import DelayProxy
from cacd_tools.testbed.ledger import Ledger
from cacd_tools.testbed.report import chart
from cacd_tools.testbed.timeline import Timeline
from tests.tools.running import json_of, output_of


def test_survivors_lose_nothing_and_sends_to_the_killed_raise(tmp_path):
    flags = ["--nodes", "6", "--duration", "3", "--fault-at", "1", "--kill", "1"]
    report = json_of("testbed", *flags, TMPDIR=tmp_path)
    assert (len(report["killed"]), report["links_cut"]) == (1, 0)
    assert report["delivered"] == report["sent"] > 0
    assert report["raised_for_killed"] == report["sent_to_killed"] > 0
    assert sum((Counter(window["events"]) for window in report["timeline"]), Counter())["kill"] == 1
    assert not any(tmp_path.iterdir())


def test_traffic_waits_out_the_cut_of_the_only_link():
    lines = output_of("testbed", "--nodes", "2", "--duration", "2", "--cut-links", "1").decode()
    rows, fields = lines.split("\n\n")
    assert "links cut" in rows
    assert "stalled" in rows
    report = dict(line.split("  ", 1) for line in fields.splitlines())
    assert int(report["links cut"]) >= 1
    assert int(report["sent"]) == int(report["delivered"]) > 0


async def test_a_cut_connection_carries_neither_bytes_nor_a_close_and_the_others_do():
    accepted = asyncio.Queue()
    async with AsyncExitStack() as stack:
        server = await asyncio.start_server(lambda *ends: accepted.put_nowait(ends), "127.0.0.1", 0)
        stack.callback(server.close)
        proxy = await stack.enter_async_context(aclosing(DelayProxy()))
        address = Address.parse(await proxy.open("a"), 0)
        proxy.set_target("a", f"127.0.0.1:{server.sockets[0].getsockname()[1]}")

        async def call():
            near, writer = await asyncio.open_connection(*address)
            far, answering = await accepted.get()
            stack.enter_context(closing(writer))
            stack.enter_context(closing(answering))
            answering.write(b"!")
            assert await near.read(1) == b"!"
            return writer, far

        def hang_up(writer):
            writer.write(b"bye")
            writer.close()

        calls = [await call() for _ in range(8)]
        assert proxy.cut(0.25) == 2
        for writer, _ in calls:
            hang_up(writer)
        writer, far = await call()  # a redial works, and comes after all of the above
        hang_up(writer)
        assert await far.read() == b"bye"

        reads = [asyncio.create_task(far.read()) for _, far in calls]
        while sum(read.done() for read in reads) < 6:
            await asyncio.wait([r for r in reads if not r.done()], return_when="FIRST_COMPLETED")
        assert [read.result() for read in reads if read.done()] == [b"bye"] * 6
        await proxy.aclose()
        assert sorted(await asyncio.gather(*reads)) == [b""] * 2 + [b"bye"] * 6


@pytest.mark.parametrize("pair", [("a", "dead"), ("dead", "a")])
@pytest.mark.parametrize(
    "steps",
    ["kill fail", "read kill fail", "ack kill", "kill read ack", "read kill ack", "ack kill read"],
)
def test_a_message_under_way_at_a_kill_is_counted_apart(pair, steps):
    ledger = Ledger()
    payload = ledger.issue(*pair)
    actions = {
        "kill": lambda: ledger.write_off(["dead"]),
        "read": lambda: ledger.received(*reversed(pair), payload),
        "ack": lambda: ledger.confirmed(payload, hops=1),
        "fail": lambda: ledger.failed(payload, DeliveryTimeout("silent")),
    }
    for step in steps.split():
        actions[step]()
    assert (ledger.interrupted, ledger.sent, ledger.delivered, ledger.acknowledged) == (1, 0, 0, 0)
    assert ledger.verdict() is None


def test_a_kill_excuses_nothing_else():
    ledger = Ledger()
    ledger.failed(ledger.issue("a", "dead"), DeliveryTimeout("too early"))
    ledger.confirmed(ledger.issue("a", "b"), hops=1)
    repeated = ledger.issue("dead", "a")
    ledger.write_off(["dead"])
    for _ in range(2):
        ledger.received("a", "dead", repeated)
    ledger.tried_killed(raised=True)
    ledger.tried_killed(raised=False)
    assert ledger.verdict() == (
        "of 2 messages, 2 lost, 1 duplicated, 1 not acknowledged, "
        "1 acknowledged for a killed peer; the first error was at a: too early"
    )


def test_merged_rows_keep_their_longest_stall_and_show_it_only_in_a_run_with_a_fault():
    timeline = Timeline()
    for sent_at, stall in [(0, 0.01), (2, 2.9), (2.5, 2.4), (3, 1.9)]:
        timeline.count(sent_at, 1, stall)
    assert timeline.longest_stall == 2.9
    assert "stalled" not in "".join(chart(timeline.at_most(2), 1))
    timeline.mark(2, "cut")
    assert [" ".join(line.split()) for line in chart(timeline.at_most(2), 1)[1:3]] == [
        "0-2 1.00",
        "2-4 1.00 links cut, stalled 2.9 s",
    ]

import pytest

from cacd_node.errors import DeliveryTimeout, InvalidArgument
from cacd_node.limits import MIB
from cacd_node.overlay.layout import Layout
from cacd_node.overlay.router import Model
from cacd_node.overlay.topology import Topology
from cacd_tools.testbed.capacity import check_fits
from cacd_tools.testbed.forecast import Forecast
from cacd_tools.testbed.ledger import Ledger


@pytest.mark.parametrize(
    ("arrivals", "faults"),
    [
        ([("b", "a")], None),
        ([], "1 lost"),
        ([("b", "a"), ("b", "a")], "1 duplicated"),
        ([("c", "a")], "1 lost, 1 misdelivered"),
        ([("b", "c")], "1 lost, 1 misdelivered"),
        ([("b", "a"), ("c", "a")], "1 misdelivered"),
    ],
)
def test_only_what_the_receivers_saw_decides_the_verdict(arrivals, faults):
    ledger = Ledger()
    payload = ledger.issue("a", "b")
    ledger.confirmed(payload, hops=2)
    for receiver, sender in arrivals:
        ledger.received(receiver, sender, payload)
    assert ledger.verdict() == (faults and f"of 1 messages, {faults}")


@pytest.mark.parametrize("payload", [b"other", [], [5, "a", "b"], [-1, "a", "b"]])
def test_a_message_that_was_never_sent_is_misdelivered(payload):
    ledger = Ledger()
    ledger.received("b", "a", payload)
    assert (ledger.delivered, ledger.duplicates, ledger.misdelivered) == (0, 0, 1)


def test_a_failed_send_is_quoted_even_if_the_message_arrived():
    ledger = Ledger()
    ledger.received("b", "a", payload := ledger.issue("a", "b"))
    ledger.failed(payload, DeliveryTimeout("b is silent"))
    assert ledger.verdict().endswith("1 not acknowledged; the first error was at a: b is silent")
    assert ledger.mean_hops is None


async def test_each_message_is_predicted_under_the_plan_of_its_time():
    layout = Layout.from_weights([f"p{number}" for number in range(32)], [1] * 32, shift=0)
    far = len(Model(Topology(layout)).route("p0", "p30")) - 1
    assert far > 1
    peers = [{"name": name, **segment._asdict()} for name, segment in layout.segments.items()]
    plan = {"epoch": 1, "layout": 1, "routing": "greedy", "peers": peers, "direct": []}

    forecast = Forecast(plan)
    forecast.count("p0", "p30")
    forecast.count("p0", "p30")
    forecast.follow(plan | {"epoch": 2, "direct": [["p0", "p30"]]})
    forecast.count("p0", "p30")
    await forecast.catch_up()
    assert forecast.mean_hops() == (far + far + 1) / 3


def test_each_change_of_plan_is_told_apart():
    def plan(epoch, layout, size=32, direct=()):
        segments = Layout.from_weights([f"p{n}" for n in range(size)], [1] * size, 0).segments
        peers = [{"name": name, **segment._asdict()} for name, segment in segments.items()]
        versions = {"epoch": epoch, "layout": layout}
        return versions | {"routing": "greedy", "peers": peers, "direct": direct}

    forecast = Forecast(plan(1, 1))
    assert forecast.follow(plan(1, 1)) is None
    assert forecast.follow(plan(2, 1)) is None  # as when a peer changes its port
    assert forecast.follow(plan(3, 1, direct=[["p0", "p30"]])) == "relink"
    assert forecast.follow(plan(4, 4)) == "replan"
    assert forecast.follow(plan(5, 4, size=33)) == "members"


def test_the_size_suggested_for_a_small_machine_is_the_largest_that_fits():
    with pytest.raises(InvalidArgument, match=r"1,024 MiB is available; use --nodes 15 or fewer"):
        check_fits(16, 1024 * MIB)
    check_fits(15, 1024 * MIB)

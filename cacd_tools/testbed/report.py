"""What a run of the testbed measured, beside what the model predicted."""

from typing import Any

from cacd_bootstrap.planning.demand import Demand
from cacd_tools.output import print_fields, print_line
from cacd_tools.testbed.run import Outcome
from cacd_tools.testbed.timeline import EVENT_WORDS, RECENT_SECONDS, Window

CHART_ROWS = 16
BAR_WIDTH = 36


def summarise(demand: Demand, outcome: Outcome) -> dict[str, Any]:
    ledger, forecast, timeline, informed_hops = outcome
    return {
        "nodes": len(demand.names),
        "links": len(forecast.topology.links()),
        "routing": forecast.routing,
        "sent": ledger.sent,
        "delivered": ledger.delivered,
        "duplicates": ledger.duplicates,
        "misdelivered": ledger.misdelivered,
        "mean_hops": ledger.mean_hops,
        "predicted_hops": forecast.mean_hops(),
        "final_hops": timeline.recent_hops,
        "informed_hops": informed_hops,
        "entropy": demand.entropy,
        "timeline": [
            {
                "start": window.start,
                "end": window.end,
                "messages": window.messages,
                "mean_hops": window.mean_hops,
                "events": dict(window.events),
            }
            for window in timeline.windows
        ],
    }


def print_report(demand: Demand, outcome: Outcome) -> None:
    summary = summarise(demand, outcome)
    for line in chart(outcome.timeline.at_most(CHART_ROWS), outcome.informed_hops):
        print_line(line)
    print_line()
    counts = ("nodes", "links", "sent", "delivered", "duplicates", "misdelivered")
    print_fields(
        {key: f"{summary[key]:,}" for key in counts}
        | {
            "routing": summary["routing"],
            "measured hops": _hops(summary["mean_hops"]),
            "predicted hops": _hops(summary["predicted_hops"]),
            f"hops, last {RECENT_SECONDS} s": _hops(summary["final_hops"]),
            "informed plan": _hops(summary["informed_hops"]),
            "H + 2": _hops(summary["entropy"] + 2),
        }
    )


def chart(windows: list[Window], informed_hops: float) -> list[str]:
    """Bars start at one hop, the fewest that a message can take."""
    rows = [(f"{each.start}-{each.end}", each.mean_hops, _happenings(each)) for each in windows]
    rows.append(("informed", informed_hops, "a plan that knows the demand"))
    longest = max(hops or 1 for _, hops, _ in rows) - 1
    scale = BAR_WIDTH / max(longest, 0.01)
    table = [("seconds", "hops", "(bars start at 1 hop)", "")] + [
        (label, _hops(hops), "#" * round(((hops or 1) - 1) * scale), remark)
        for label, hops, remark in rows
    ]
    width = max(len(label) for label, *_ in table)
    return [
        f"{label:>{width}}  {hops:>5}  {bar:<{BAR_WIDTH}}  {remark}".rstrip()
        for label, hops, bar, remark in table
    ]


def _happenings(window: Window) -> str:
    return ", ".join(
        EVENT_WORDS[event] + (f" x{times:,}" if times > 1 else "")
        for event, times in window.events.items()
    )


def _hops(mean: float | None) -> str:
    return "-" if mean is None else f"{mean:.2f}"

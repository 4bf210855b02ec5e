"""What a run of the testbed measured, beside what the model predicted."""

from typing import Any

from cacd_bootstrap.planning.demand import Demand
from cacd_node.limits import MIN_RETRANSMIT
from cacd_tools.output import figure, print_fields, print_line
from cacd_tools.testbed.run import Outcome
from cacd_tools.testbed.timeline import EVENT_WORDS, RECENT_SECONDS, Window

CHART_ROWS = 16
BAR_WIDTH = 36
NOTABLE_STALL = MIN_RETRANSMIT  # less than this is a busy machine, not a lost packet


def summarise(demand: Demand, outcome: Outcome) -> dict[str, Any]:
    ledger, forecast, timeline, informed_hops, links_cut = outcome
    return {
        "nodes": len(demand.names),
        "links": forecast.topology.link_count,
        "zones": len(set(map(forecast.topology.zone_of, forecast.topology.adjacent))),
        "leaves": len(forecast.topology.leaves),
        "routing": forecast.routing,
        "sent": ledger.sent,
        "delivered": ledger.delivered,
        "duplicates": ledger.duplicates,
        "misdelivered": ledger.misdelivered,
        "mean_hops": ledger.mean_hops,
        "predicted_hops": forecast.mean_hops(),
        "stretch": forecast.stretch(),
        "final_hops": timeline.recent_hops,
        "informed_hops": informed_hops,
        "entropy": demand.entropy,
        "longest_stall": timeline.longest_stall,
        "links_cut": links_cut,
        "killed": sorted(ledger.killed),
        "interrupted": ledger.interrupted,
        "sent_to_killed": ledger.sent_to_killed,
        "raised_for_killed": ledger.raised_for_killed,
        "timeline": [
            {
                "start": window.start,
                "end": window.end,
                "messages": window.messages,
                "mean_hops": window.mean_hops,
                "longest_stall": window.longest_stall,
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
            "measured hops": figure(summary["mean_hops"]),
            "predicted hops": figure(summary["predicted_hops"]),
            f"hops, last {RECENT_SECONDS} s": figure(summary["final_hops"]),
            "informed plan": figure(summary["informed_hops"]),
            "H + 2": figure(summary["entropy"] + 2),
        }
        | _network(summary)
        | _damage(summary)
    )


def chart(windows: list[Window], informed_hops: float) -> list[str]:
    """Bars start at one hop, the fewest that a message can take."""
    faulty = any(window.events.keys() & {"kill", "cut"} for window in windows)
    rows = [(f"{w.start}-{w.end}", w.mean_hops, _remarks(w, faulty)) for w in windows]
    rows.append(("informed", informed_hops, "a plan that knows the demand"))
    longest = max(hops or 1 for _, hops, _ in rows) - 1
    scale = BAR_WIDTH / max(longest, 0.01)
    table = [("seconds", "hops", "(bars start at 1 hop)", "")] + [
        (label, figure(hops), "#" * round(((hops or 1) - 1) * scale), remark)
        for label, hops, remark in rows
    ]
    width = max(len(label) for label, *_ in table)
    return [
        f"{label:>{width}}  {hops:>5}  {bar:<{BAR_WIDTH}}  {remark}".rstrip()
        for label, hops, bar, remark in table
    ]


def _network(summary: dict[str, Any]) -> dict[str, str]:
    fields = {}
    if summary["leaves"] or summary["stretch"]:
        fields = {key: f"{summary[key]:,}" for key in ("zones", "leaves")}
    if summary["stretch"]:
        fields["stretch"] = f"{summary['stretch']:.3f}"
    return fields


def _damage(summary: dict[str, Any]) -> dict[str, str]:
    fields = {}
    if summary["links_cut"]:
        fields["links cut"] = f"{summary['links_cut']:,}"
    if summary["killed"]:
        fields["killed"] = ", ".join(summary["killed"])
        fields["interrupted"] = f"{summary['interrupted']:,}"
        fields["sent to killed"] = (
            f"{summary['sent_to_killed']:,}, of which {summary['raised_for_killed']:,} raised"
        )
    if fields:
        fields["longest stall"] = f"{summary['longest_stall']:.2f} s"
    return fields


def _remarks(window: Window, with_stall: bool) -> str:
    words = [
        EVENT_WORDS[event] + (f" x{times:,}" if times > 1 else "")
        for event, times in window.events.items()
    ]
    if with_stall and window.longest_stall >= NOTABLE_STALL:
        words.append(f"stalled {window.longest_stall:.1f} s")
    return ", ".join(words)

"""What a run of the testbed measured, beside what the model predicted."""

from typing import Any

from cacd_bootstrap.planning.demand import Demand
from cacd_tools.output import print_fields
from cacd_tools.testbed.forecast import Forecast
from cacd_tools.testbed.ledger import Ledger


def summarise(demand: Demand, ledger: Ledger, forecast: Forecast) -> dict[str, Any]:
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
        "entropy": demand.entropy,
    }


def print_summary(summary: dict[str, Any]) -> None:
    counts = ("nodes", "links", "sent", "delivered", "duplicates", "misdelivered")
    print_fields(
        {key: f"{summary[key]:,}" for key in counts}
        | {
            "routing": summary["routing"],
            "measured hops": _hops(summary["mean_hops"]),
            "predicted hops": _hops(summary["predicted_hops"]),
            "H + 2": _hops(summary["entropy"] + 2),
        }
    )


def _hops(mean: float | None) -> str | None:
    return None if mean is None else f"{mean:.2f}"

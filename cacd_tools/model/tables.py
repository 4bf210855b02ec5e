"""A simulation's report, for people."""

from cacd_tools.model.baselines import TITLES
from cacd_tools.model.failures import DRAWS
from cacd_tools.model.simulation import Report
from cacd_tools.output import figure, print_fields, print_line, print_table


def print_report(report: Report) -> None:
    print_fields(_plan_fields(report) | _routing_fields(report))
    print_line()
    _print_comparison(report)
    print_line()
    _print_load(report)
    if report["cuts"]:
        print_line()
        rows = [(f"{cut['activity']:.0%}", cut["peers"], cut["links"]) for cut in report["cuts"]]
        print_table(["activity cut off", "peers", "fewest links found"], rows)


def _plan_fields(report: Report) -> dict[str, str]:
    templates = {
        "peers": "{nodes:,}",
        "links": "{links:,}, of which {direct_links:,} direct",
        "degree": "{min_degree} to {max_degree}, mean {mean_degree:.1f}",
        "entropy": "{entropy:.2f} bits "
        "(sources {source_entropy:.2f}, destinations {destination_entropy:.2f})",
    }
    if report["blocked_links"]:
        templates["links"] += " and {blocked_links:,} blocked by NAT"
    if report["places"] or report["leaves"]:
        templates["peers"] += ", of which {leaves:,} leaves" * bool(report["leaves"])
        templates["zones"] = "{zones:,}"
    fields = {label: template.format_map(report) for label, template in templates.items()}
    return fields | ({"places": ", ".join(report["places"])} if report["places"] else {})


def _routing_fields(report: Report) -> dict[str, str]:
    verdict = "holds" if report["bound_holds"] else "does not hold"
    faulty = report["fail_links"] or report["ttl_factor"] or report["blocked_links"]
    without_faults = " without faults" if faulty else ""
    least = "{epl:.2f} for any {links:,} links and degree {max_degree:,}"
    fields = {
        "expected hops": figure(report["epl"]),
        "shortest paths": figure(report["shortest_epl"]),
        "lower bound": least.format_map(report["lower_bound"]) + without_faults,
        "bound H+2": f"{report['bound']:.2f}, {verdict}{without_faults}",
        "delivered": f"{report['delivered']:.2%}",
    }
    if report["places"]:
        fields["stretch"] = "-" if report["stretch"] is None else f"{report['stretch']:.3f}"
    if report["fail_links"] or report["blocked_links"]:
        fields["reachable"] = f"{report['reachable']:.2%}"
    if report["fail_links"]:
        fields["sampled"] = f"yes, over {DRAWS} draws of the failed links"
    elif report["sampled"]:
        fields["sampled"] = f"yes, {report['pairs']:,} pairs"
    else:
        fields["sampled"] = f"no, all {report['pairs']:,} pairs"
    if report["runs"] > 1:
        fields["runs"] = "{runs}, the worst {worst_intact_epl:.2f} hops".format_map(report)
        fields["runs"] += without_faults
    return fields


def _print_comparison(report: Report) -> None:
    own = {**report, "epl": report["intact_epl"]}
    overlays = {"this plan ({profile}, {routing})".format_map(report): own}
    overlays |= {TITLES[key]: baseline for key, baseline in report["baselines"].items()}
    rows = [
        (
            title,
            figure(each["epl"]),
            f"{each['links']:,}",
            f"{each['max_degree']:,}",
            "yes" if each["sampled"] else "no",
        )
        for title, each in overlays.items()
    ]
    print_table(["with every link up", "hops", "links", "max degree", "sampled"], rows)


def _print_load(report: Report) -> None:
    rows, first = [], 1
    for group in report["by_activity"]:
        last = first + group["peers"] - 1
        ranks = f"{first} to {last}" if last > first else f"{first}"
        shares = (f"{group[key]:.3%}" for key in ("activity", "relay_load"))
        rows.append((ranks, *shares, f"{group['degree']:.1f}"))
        first = last + 1
    print_table(["peers, busiest first", "activity each", "relays each", "links each"], rows)
    print_line()
    print_fields(
        {
            "busiest relay": f"{report['max_relay_load']:.1%} of messages",
            "correlation of load and activity": figure(report["relay_correlation"]),
        }
    )

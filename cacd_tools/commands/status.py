"""cacd status"""

from pathlib import Path
from typing import Any

import click

from cacd_node.errors import CacdError
from cacd_tools.commands.node_options import state_dir_option, with_node
from cacd_tools.output import json_option, print_fields, print_json, print_line, print_table


@click.command()
@state_dir_option
@json_option
def status(state_dir: Path | None, as_json: bool) -> None:
    """Show this peer and its links.

    Exits non-zero unless the peer is ready, so it serves as a health check.
    """
    report = with_node(state_dir, lambda node: node.status())
    if as_json:
        print_json(report)
    else:
        _print(report)
    if not report["ready"]:
        raise CacdError(f"the peer is not ready: {report['waiting_for']}")


def _print(report: dict[str, Any]) -> None:
    print_fields(
        {"id": report["id"], "ready": "yes" if report["ready"] else "no"}
        | {"release": report.get("release", "0.1.0")}  # That release names none.
        | {key: report[key] for key in ("epoch", "codeword", "coordinator", "listen", "unread")}
    )
    for warning in report["warnings"]:
        print_line(f"warning: {warning}")
    if report["links"]:
        print_line()
        print_table(["link", "kinds", "address", "state"], map(_link_row, report["links"]))
    if counted := [(name, count) for name, count in report["counters"].items() if count]:
        print_line()
        print_table(["counter", "value"], sorted(counted))


def _link_row(link: dict[str, Any]) -> list[str]:
    state = "up" if link["up"] else f"down: {link['trouble']}"
    return [link["peer"], ",".join(link["kinds"]), link["address"], state]

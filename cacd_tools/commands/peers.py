"""cacd peers"""

from collections import defaultdict
from typing import Any

import click

from cacd_tools.admin import Admin
from cacd_tools.commands.admin_options import admin_options
from cacd_tools.output import json_option, note, print_json, print_table

_COLUMNS = ["name", "state", "codeword", "degree", "address", "fingerprint"]
_ZONED_COLUMNS = [*_COLUMNS, "zone", "role"]  # Scripts for a flat overlay may read the last column.
_TROUBLES_SHOWN = 10
_NAMES_SHOWN = 5  # for each trouble


@click.command()
@admin_options
@json_option
def peers(admin: Admin, as_json: bool) -> None:
    """List the peers that the coordinator knows."""
    report = admin.peers()
    if as_json:
        print_json(report)
    else:
        places = {(peer.get("zone"), peer.get("role")) for peer in report["peers"]} - {(None, None)}
        is_flat = len(places) <= 1 and all(role == "relay" for _, role in places)
        columns = _COLUMNS if is_flat else _ZONED_COLUMNS
        print_table(columns, ([peer[key] for key in columns] for peer in report["peers"]))
        note(f"{len(report['peers'])} in all, at epoch {report['epoch']}")
        if len(releases := {peer.get("release") for peer in report["peers"]} - {None}) > 1:
            for release in sorted(releases):
                names = (peer["name"] for peer in report["peers"] if peer["release"] == release)
                note(f"release {release}: {', '.join(names)}")
        note(f"the fingerprint of this overlay is {report['fingerprint']}")
        _note_troubles(report["peers"], report.get("warnings", []))


def _note_troubles(peers: list[dict[str, Any]], warnings: list[str]) -> None:
    """Each cause is given once, so a trouble that a warning explains is left out."""
    names = defaultdict(list)
    for peer in peers:
        if trouble := peer.get("trouble"):
            names[trouble].append(peer["name"])
    troubles = [each for each in names if not any(each in warning for warning in warnings)]
    troubles.sort(key=lambda each: -len(names[each]))
    for trouble in troubles[:_TROUBLES_SHOWN]:
        shown, more = names[trouble][:_NAMES_SHOWN], len(names[trouble]) - _NAMES_SHOWN
        note(f"{', '.join(shown)}{f' and {more} more' if more > 0 else ''}: {trouble}")
    if others := sum(len(names[trouble]) for trouble in troubles[_TROUBLES_SHOWN:]):
        note(f"{others} more with other troubles; --json lists all")
    for warning in warnings:
        note(f"warning: {warning}")

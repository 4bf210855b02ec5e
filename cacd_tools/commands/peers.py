"""cacd peers"""

import click

from cacd_tools.admin import Admin
from cacd_tools.commands.admin_options import admin_options
from cacd_tools.output import json_option, note, print_json, print_table

_COLUMNS = ["name", "state", "codeword", "degree", "address", "fingerprint"]


@click.command()
@admin_options
@json_option
def peers(admin: Admin, as_json: bool) -> None:
    """List the peers that the coordinator knows."""
    report = admin.peers()
    if as_json:
        print_json(report)
    else:
        print_table(_COLUMNS, ([peer[key] for key in _COLUMNS] for peer in report["peers"]))
        note(f"{len(report['peers'])} in all, at epoch {report['epoch']}")
        if len(releases := {peer.get("release") for peer in report["peers"]} - {None}) > 1:
            for release in sorted(releases):
                names = (peer["name"] for peer in report["peers"] if peer["release"] == release)
                note(f"release {release}: {', '.join(names)}")
        note(f"the fingerprint of this overlay is {report['fingerprint']}")

import click

from cacd_tools.admin import Admin
from cacd_tools.commands.admin_options import admin_options
from cacd_tools.output import json_option, print_json, print_line


@click.command()
@admin_options
@json_option
def replan(admin: Admin, as_json: bool) -> None:
    """Lay the overlay out afresh, and wait until the new plan is in force."""
    report = admin.replan()
    if as_json:
        print_json(report)
    elif report["hops_before"] is None:
        print_line(f"epoch {report['epoch']}: laid out afresh, with too little demand to go by")
    else:
        before, after = report["hops_before"], report["hops_after"]
        print_line(f"epoch {report['epoch']}: {after:.2f} hops predicted, from {before:.2f}")

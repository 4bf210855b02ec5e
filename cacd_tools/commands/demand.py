import click

from cacd_tools.admin import Admin
from cacd_tools.commands.admin_options import admin_options
from cacd_tools.output import json_option, note, print_json, print_line


@click.command()
@admin_options
@json_option
def demand(admin: Admin, as_json: bool) -> None:
    """Print the measured demand, heaviest pair first, in the form that --demand reads."""
    report = admin.demand()
    if as_json:
        print_json(report)
        return
    # A name starts with a letter or a digit and has no comma, so it needs no quoting.
    print_line("src,dst,weight")
    for pair in report["pairs"]:
        print_line(f"{pair['src']},{pair['dst']},{pair['weight']}")
    if not report["pairs"]:
        note("no peer has reported any traffic yet")

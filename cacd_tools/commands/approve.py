import click

from cacd_node.wire.names import parse_name
from cacd_tools.admin import Admin
from cacd_tools.commands.admin_options import admin_options
from cacd_tools.output import json_option, print_json, print_line


@click.command()
@click.argument("name")
@click.option("--fingerprint", metavar="TEXT", help="Only if it has this one, as its log shows it.")
@admin_options
@json_option
def approve(admin: Admin, name: str, fingerprint: str | None, as_json: bool) -> None:
    """Let in a peer that came without a token."""
    report = admin.approve(parse_name(name), fingerprint and fingerprint.strip().lower())
    if as_json:
        print_json(report)
    else:
        print_line(f"approved {report['name']}, with the fingerprint {report['fingerprint']}")

import click

from cacd_node.wire.names import parse_name
from cacd_tools.admin import Admin
from cacd_tools.commands.admin_options import admin_options
from cacd_tools.output import json_option, note, print_json, print_line


@click.command()
@click.argument("name")
@admin_options
@json_option
def revoke(admin: Admin, name: str, as_json: bool) -> None:
    """Shut a peer's key out for good, and free its name."""
    report = admin.revoke(parse_name(name))
    if as_json:
        print_json(report)
    else:
        print_line(f"revoked {report['name']}, with the fingerprint {report['fingerprint']}")
        note("a token that it holds would still admit a new key; see: cacd token list")

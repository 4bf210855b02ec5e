"""cacd token"""

import click

from cacd_tools.admin import Admin
from cacd_tools.commands.admin_options import admin_options
from cacd_tools.output import json_option, print_json, print_line


@click.group()
def token() -> None:
    """Manage the tokens that admit peers."""


@token.command()
@admin_options
@json_option
def create(admin: Admin, as_json: bool) -> None:
    """Print a new token for cacd-node --token."""
    created = admin.create_token()
    if as_json:
        print_json({"token": created})
    else:
        print_line(created)

import click

from cacd_tools.admin import Admin
from cacd_tools.commands.admin_options import waiting_admin_options
from cacd_tools.output import json_option, print_json, print_line


@click.command()
@waiting_admin_options
@json_option
def dashboard(admin: Admin, as_json: bool) -> None:
    """Print the dashboard's address, with a token that can only read."""
    admin.check_token()
    if as_json:
        print_json({"url": admin.dashboard_url, "token": admin.dashboard_token})
    else:
        print_line(admin.dashboard_url)

"""How a command finds the coordinator: by its state folder, or by a URL and the admin token."""

from collections.abc import Callable
from functools import partial, wraps
from pathlib import Path
from typing import Any

import click

from cacd_node.errors import InvalidArgument
from cacd_node.process.folder import default_state_dir
from cacd_node.process.text import read_small_text
from cacd_tools.admin import Admin, parse_url, read_admin_token, read_endpoints
from cacd_tools.commands.option_types import USER_PATH, any_state_dir_option
from cacd_tools.startup import once_started

state_dir_option = any_state_dir_option(help="The coordinator's state folder.")


def admin_options(command: Callable[..., None], *, wait: bool = False) -> Callable[..., None]:
    """Adds the flags, and passes `admin` in their place."""

    @state_dir_option
    @click.option("--url", metavar="URL", help="The coordinator's --http address.")
    @click.option(
        "--admin-token",
        metavar="TOKEN",
        envvar="CACD_ADMIN_TOKEN",
        show_envvar=True,
        help="The text of admin.token in the coordinator's state folder.",
    )
    @click.option(
        "--admin-token-file",
        type=USER_PATH,
        metavar="FILE",
        help="Read the admin token from a file, which keeps it out of the process list.",
    )
    @wraps(command)
    def with_admin(
        state_dir: Path | None,
        url: str | None,
        admin_token: str | None,
        admin_token_file: Path | None,
        **others: Any,
    ) -> None:
        token = _given_token(admin_token, admin_token_file)
        find = partial(_find, state_dir or default_state_dir("bootstrap"), url, token)
        command(admin=once_started(find) if wait else find(), **others)

    return with_admin


waiting_admin_options = partial(admin_options, wait=True)


def _given_token(text: str | None, file: Path | None) -> str | None:
    if file is None:
        return text
    source = click.get_current_context().get_parameter_source("admin_token")
    if source is click.core.ParameterSource.COMMANDLINE:
        raise InvalidArgument("give --admin-token or --admin-token-file, not both")
    return read_small_text(file)


def _find(state_dir: Path, url: str | None, token: str | None) -> Admin:
    address = parse_url(read_endpoints(state_dir)["http"] if url is None else url)
    if token is not None:
        return Admin(address, token.strip())
    if url is not None:  # the local coordinator's token is never sent to an address unasked
        raise InvalidArgument("--url needs --admin-token or --admin-token-file")
    return Admin(address, read_admin_token(state_dir))

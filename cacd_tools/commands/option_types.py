"""Kinds of value that several commands take, and flags that differ only in name or help."""

import math
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

import click
from click.shell_completion import CompletionItem
from click.types import FuncParamType

from cacd_node.errors import InvalidArgument
from cacd_node.process.folder import user_path
from cacd_node.wire.names import parse_destination, parse_name, parse_topic, quoted


def _parsed_by(parse: Callable[[str], object]) -> Callable[[str], object]:
    """Some releases of click would replace the message of a ValueError by the bare value."""

    def convert(text: str) -> object:
        try:
            return parse(text)
        except InvalidArgument as error:
            raise click.BadParameter(str(error)) from None

    return convert


def _positive_number(text: str) -> float:
    """Unlike click's FloatRange, refuses nan and inf."""
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not 0 < number < math.inf:
        raise click.BadParameter(f"{quoted(text)} is not a number above zero")
    return number


class _UserPath(click.Path):
    def convert(
        self,
        value: str | os.PathLike[str],
        param: click.Parameter | None,
        ctx: click.Context | None,
    ) -> Path:
        try:
            return user_path(value)
        except InvalidArgument as error:
            self.fail(str(error), param, ctx)

    def shell_complete(
        self, ctx: click.Context, param: click.Parameter, incomplete: str
    ) -> list[CompletionItem]:
        return [CompletionItem(incomplete, type="dir" if param.metavar == "DIR" else "file")]


DESTINATION = FuncParamType(_parsed_by(parse_destination))
NAMES = FuncParamType(_parsed_by(lambda text: [parse_name(it.strip()) for it in text.split(",")]))
TOPIC = FuncParamType(_parsed_by(parse_topic))
POSITIVE_NUMBER = FuncParamType(_positive_number)
USER_PATH = _UserPath()

seconds_option = partial(click.option, type=POSITIVE_NUMBER, metavar="SECONDS")
any_state_dir_option = partial(
    click.option,
    "--state-dir",
    type=USER_PATH,
    metavar="DIR",
    envvar="CACD_STATE_DIR",
    show_envvar=True,
)

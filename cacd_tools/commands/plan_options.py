"""The flags that say how to plan, so that `plan` and `simulate` give the same layout."""

from collections.abc import Callable
from typing import Any, TypeVar, get_args

import click

from cacd_bootstrap.planning.planner import PlanOptions, Profile
from cacd_node.errors import InvalidArgument
from cacd_node.overlay.ring import MASK, RING

_Command = TypeVar("_Command", bound=Callable[..., Any])

_profile = click.option(
    "--profile",
    type=click.Choice(get_args(Profile)),
    default=PlanOptions.profile,
    show_default=True,
    help="How demand becomes segments and links.",
)
_max_degree = click.option(
    "--max-degree",
    type=click.IntRange(min=1),
    metavar="N",
    help="The most links of one peer, under the adaptive profile.  [default: 64]",
)
_shift = click.option(
    "--shift",
    type=float,
    metavar="U",
    help="Where the first segment starts, from 0 to below 1.  [default: random]",
)
_keep_order = click.option("--keep-order", is_flag=True, help="Keep the file's order of peers.")


def plan_options(command: _Command) -> _Command:
    """Passes the command the arguments of `chosen_plan`, but for the demand options' seed."""
    return _profile(_max_degree(_shift(_keep_order(command))))


def chosen_plan(
    profile: Profile, max_degree: int | None, shift: float | None, keep_order: bool, seed: int
) -> PlanOptions:
    if shift is not None and not 0 <= shift < 1:
        raise InvalidArgument(f"--shift is {shift}: use a number from 0 to below 1")
    point = None if shift is None else min(round(shift * RING), MASK)
    return PlanOptions(profile, max_degree, seed=seed, shift=point, keep_order=keep_order)

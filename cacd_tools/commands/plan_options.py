"""The flags that say how to plan, so that `plan` and `simulate` give the same layout."""

from collections.abc import Callable
from functools import wraps
from typing import Any, get_args

import click

from cacd_bootstrap.planning.planner import PlanOptions, Profile
from cacd_node.errors import InvalidArgument
from cacd_node.overlay.ring import MASK, RING


def plan_options(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the flags, and passes `options` in their place. It goes below `demand_options`."""

    @click.option(
        "--profile",
        type=click.Choice(get_args(Profile)),
        default=PlanOptions.profile,
        show_default=True,
        help="How demand becomes segments and links.",
    )
    @click.option(
        "--max-degree",
        type=click.IntRange(min=1),
        metavar="N",
        help="The most links of one peer, under the adaptive profile.  [default: 64]",
    )
    @click.option(
        "--shift",
        type=float,
        metavar="U",
        help="Where the first segment starts, from 0 to below 1.  [default: random]",
    )
    @click.option("--keep-order", is_flag=True, help="Keep the file's order of peers.")
    @wraps(command)
    def with_options(
        profile: Profile, max_degree: int | None, shift: float | None, keep_order: bool, **rest: Any
    ) -> None:
        if shift is not None and not 0 <= shift < 1:
            raise InvalidArgument(f"--shift is {shift}: use a number from 0 to below 1")
        point = None if shift is None else min(round(shift * RING), MASK)
        seed = rest["source"].seed
        options = PlanOptions(profile, max_degree, seed=seed, shift=point, keep_order=keep_order)
        command(options=options, **rest)

    return with_options

"""Reading the `links` of a peer's status, for its metrics and for the cacd command."""

from collections.abc import Mapping
from typing import Any


def is_attached(link: Mapping[str, Any]) -> bool:
    """Whether this peer is the other's home. It never dials such a peer, so it has no address."""
    return link["kinds"] == ["home"] and link["address"] is None

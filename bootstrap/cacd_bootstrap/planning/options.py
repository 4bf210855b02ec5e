"""What a plan is asked to be, and what comes of it."""

from dataclasses import dataclass
from typing import Literal

from cacd_node.errors import InvalidArgument
from cacd_node.overlay.router import Routing
from cacd_node.overlay.topology import Topology

Profile = Literal["adaptive", "paper"]

DEFAULT_MAX_DEGREE = 64


@dataclass(frozen=True)
class PlanOptions:
    profile: Profile = "adaptive"
    max_degree: int | None = None  # None: the profile's own
    routing: Routing = "greedy"  # only greedy routing can use direct links
    seed: int = 0
    shift: int | None = None  # the point where the first segment starts; None draws one
    keep_order: bool = False  # the demand's order of peers instead of a chosen one
    candidates: int = 16  # the most that the adaptive profile scores
    steps: int = 10_000  # of the search for direct links; a count, so that a seed fixes the plan

    def __post_init__(self) -> None:
        if self.profile == "paper" and self.max_degree is not None:
            raise InvalidArgument(
                "the paper's profile has no limit on links: drop --max-degree or --profile paper"
            )

    @property
    def cap(self) -> int | None:
        """No peer may have more links than this."""
        return None if self.profile == "paper" else self.max_degree or DEFAULT_MAX_DEGREE

    @property
    def has_direct_links(self) -> bool:
        return self.profile == "adaptive" and self.routing == "greedy"


@dataclass(frozen=True)
class Plan:
    topology: Topology
    shift: int
    sampled: bool = False  # whether its candidates were scored on a sample of the pairs

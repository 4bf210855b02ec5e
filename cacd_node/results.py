"""What the calls of the API return. Later releases may add fields, so these are not tuples."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, slots=True)
class Receipt:
    """The destination has the message in its inbox."""

    hops: int  # links that it crossed
    rtt: float  # seconds, to the destination and back


@dataclass(frozen=True, slots=True)
class Trace:
    path: list[str]  # from the source to the destination
    rtt: float
    codeword: str  # the destination's


@dataclass(slots=True)
class Message:
    src: str
    payload: Any
    topic: str

"""When to try something again that has failed, or has left doubt."""

from collections.abc import Hashable
from math import inf
from typing import Generic, TypeVar

from cacd_bootstrap import limits

_Key = TypeVar("_Key", bound=Hashable)


class Retries(Generic[_Key]):
    """Each key's pause doubles."""

    def __init__(self, first: float, longest: float) -> None:
        self._first = first
        self._longest = longest
        self._tried: dict[_Key, tuple[float, float]] = {}  # when, and the pause after that

    def __contains__(self, key: _Key) -> bool:
        return key in self._tried

    def is_due(self, key: _Key, now: float, longest: float = inf) -> bool:
        when, pause = self._tried.get(key, (-inf, 0))
        return now >= when + min(pause, longest)

    def note(self, key: _Key, now: float) -> None:
        _, pause = self._tried.pop(key, (now, self._first / 2))
        self._tried[key] = now, min(2 * pause, self._longest)
        if len(self._tried) > limits.MAX_RETRIES:
            del self._tried[next(iter(self._tried))]

    def forget(self, key: _Key) -> None:
        self._tried.pop(key, None)

    def hasten(self) -> None:
        """Makes every key due, as after its first try."""
        self._tried = dict.fromkeys(self._tried, (-inf, self._first))

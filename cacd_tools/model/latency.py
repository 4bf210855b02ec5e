"""The round trips between some places, such as the regions of a cloud."""

from collections.abc import Mapping
from typing import NamedTuple, Self


class Latency(NamedTuple):
    places: list[str]
    seconds: Mapping[tuple[str, str], float]  # for every ordered pair, and the same both ways

    def farthest_apart(self, count: int) -> Self:
        """The most central place, and then each time the one farthest from all that are chosen.

        Places that would share a zone therefore come last.
        """
        places, seconds = sorted(self.places, key=str.lower), self.seconds
        chosen = [min(places, key=lambda a: sum(seconds[a, b] for b in places))]
        gaps = {place: seconds[chosen[0], place] for place in places if place != chosen[0]}
        while len(chosen) < count:
            chosen.append(latest := max(gaps, key=gaps.__getitem__))
            del gaps[latest]
            gaps = {place: min(gap, seconds[latest, place]) for place, gap in gaps.items()}
        return self._replace(places=chosen)

"""Orders of the peers around the ring, as indices into the demand's names."""

from random import Random

from cacd_bootstrap.planning.demand import alphabetical
from cacd_bootstrap.planning.direct import HeavyPairs


def shuffled(names: list[str], rng: Random) -> list[int]:
    order = alphabetical(names)
    rng.shuffle(order)
    return order


def chained(names: list[str], heavy: HeavyPairs, rng: Random) -> list[int]:
    """Puts heavy pairs side by side, so that their ring links do the work of direct ones."""
    beside: dict[str, list[str]] = {name: [] for name in names}
    far_end = {name: name for name in names}  # kept for the two ends of each chain
    for a, b, _ in heavy:
        if len(beside[a]) < 2 and len(beside[b]) < 2 and far_end[a] != b:
            beside[a].append(b)
            beside[b].append(a)
            first, last = far_end[a], far_end[b]
            far_end[first], far_end[last] = last, first
    placed: dict[str, None] = {}
    for start in shuffled(names, rng):
        ahead = [names[start]] if len(beside[names[start]]) < 2 else []
        while ahead := [name for name in ahead if name not in placed]:
            placed[ahead[0]] = None
            ahead = beside[ahead[0]]
    index = {name: position for position, name in enumerate(names)}
    return [index[name] for name in placed]

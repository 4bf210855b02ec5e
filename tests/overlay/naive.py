"""The paper's construction, written the slow way with fractions. It shares no code with cacd."""

from fractions import Fraction
from functools import cached_property
from itertools import count, permutations
from math import floor


def pieces(start, length):
    """An arc of the ring [0, 1) as intervals that do not wrap."""
    start %= 1
    if length >= 1:
        return [(0, 1)]
    end = start + length
    return [(start, end)] if end <= 1 else [(start, Fraction(1)), (Fraction(0), end - 1)]


def overlap(these, those):
    return any(max(a, c) < min(b, d) for a, b in these for c, d in those)


def value(bits):
    return Fraction(int(bits or "0", 2), 2 ** len(bits))


class Overlay:
    def __init__(self, arcs):
        """`arcs` maps each name to its (start, length)."""
        self.arcs = arcs
        self.pieces = {name: pieces(*arc) for name, arc in arcs.items()}
        self.codewords = {name: self._codeword(*arc) for name, arc in arcs.items()}

    @staticmethod
    def _codeword(start, length):
        width = 1 + next(bits for bits in count() if Fraction(1, 2**bits) <= length)
        midpoint = (start + length / 2) % 1
        return "".join(str(floor(midpoint * 2**place) % 2) for place in range(1, width + 1))

    def owner(self, point):
        [name] = [n for n, parts in self.pieces.items() if any(a <= point < b for a, b in parts)]
        return name

    @cached_property
    def kinds(self):
        """For each ordered pair of neighbours, why the first is linked to the second."""
        found = {}
        for a, b in permutations(self.arcs, 2):
            if sum(self.arcs[a]) % 1 == self.arcs[b][0]:
                found.setdefault((a, b), set()).add("ring")
                found.setdefault((b, a), set()).add("ring")
            for kind, offset in (("left", 0), ("right", 1)):
                image = [
                    (Fraction(low + offset, 2), Fraction(high + offset, 2))
                    for low, high in self.pieces[a]
                ]
                if overlap(image, self.pieces[b]):
                    found.setdefault((a, b), set()).add(kind)
                    found.setdefault((b, a), set()).add("backward")
        return found

    def distance(self, a, b):
        def doubled(name, times):
            start, length = self.arcs[name]
            return pieces(start * 2**times, length * 2**times)

        return next(
            times
            for times in count()
            if overlap(doubled(a, times), self.pieces[b])
            or overlap(doubled(b, times), self.pieces[a])
        )

    def route(self, routing, src, dst):
        if routing == "greedy":
            return self._greedy(src, dst)
        origin, goal = self.codewords[src], self.codewords[dst]
        if routing == "forward" or (routing == "paper" and len(goal) < len(origin)):
            points = [goal[cut:] + origin for cut in reversed(range(len(goal)))]
        else:
            points = [origin[cut:] + goal for cut in range(1, len(origin) + 1)]
        path = [src]
        for point in points:
            if path[-1] != dst and (here := self.owner(value(point))) != path[-1]:
                path.append(here)
        return path

    def _greedy(self, src, dst):
        near = {name: [b for a, b in self.kinds if a == name] for name in self.arcs}
        far = {name: self.distance(name, dst) for name in self.arcs}

        def score(name):
            through = 1 + min(far[other] for other in near[name])
            return min(far[name], through), -self.arcs[name][1], name

        path = [src]
        while path[-1] != dst:
            path.append(dst if dst in near[path[-1]] else min(near[path[-1]], key=score))
        return path

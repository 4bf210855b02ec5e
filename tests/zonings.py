"""Random overlays of several zones, with sites and leaves."""

from itertools import permutations
from math import dist
from random import Random
from typing import NamedTuple

from hypothesis import given, settings
from hypothesis import strategies as st

from cacd_bootstrap.planning.churn import Ring, leaf_segment
from cacd_bootstrap.planning.wiring import Wiring, wired
from cacd_node.overlay.layout import Layout
from cacd_node.overlay.ring import RING
from cacd_node.overlay.zones import Leaf


class Fleet(NamedTuple):
    layouts: dict
    leaves: dict
    public: set
    round_trips: dict

    def wired(self, before=None, barred=()):
        if before is None:
            return wired(*self)
        wiring, homes = Wiring(self.round_trips, barred), {}
        for zone, layout in self.layouts.items():
            for name in layout.names:
                wiring.add(name, zone, is_public=name in self.public)
        for name, held in before.homes.items():
            wiring.note_homes(name, held, is_leaf=name in self.leaves)
        bridges = wiring.bridges(before.bridges, len(self.leaves))
        for site in wiring.sites:
            names = before.homes.keys() & self.layouts[site].names
            homes |= wiring.uplinks(site, {name: before.homes[name] for name in names})
        for name, leaf in self.leaves.items():
            homes[name] = wiring.homes(name, leaf.zone, before.homes.get(name, ()))
        return before._replace(layouts=self.layouts, homes=homes, bridges=bridges)


def split(layout, joining, shift):
    ring = Ring(layout.segments)
    for name in joining:
        ring.join(name, shift)
    return Layout(ring.segments)


def merge(layout, leaving):
    ring = Ring(layout.segments)
    for name in sorted(leaving):
        ring.leave(name)
    return Layout(ring.segments)


def ring(zone, size, rng):
    names = [f"z{zone}-{number}" for number in range(size)]
    return Layout.from_weights(names, [rng.random() + 0.05 for _ in names], rng.randrange(RING))


def fleet(zones, sites=(), leaves=0, seed=0):
    """`zones` and `sites` are the sizes of the rings. Sites are numbered last."""
    rng, taken = Random(seed), set()
    layouts = {zone: ring(zone, size, rng) for zone, size in enumerate([*zones, *sites])}
    where = {zone: (rng.random(), rng.random()) for zone in layouts}
    return Fleet(
        layouts,
        {
            f"leaf-{number}": Leaf(rng.randrange(len(zones)), leaf_segment(taken, rng))
            for number in range(leaves)
        },
        {name for zone in range(len(zones)) for name in layouts[zone].names},
        {
            (a, b): 0.011 + dist(where[a], where[b]) / 5
            for a, b in permutations(layouts, 2)
            if b < len(zones)
        },
    )


def for_any_fleet(examples, smallest=1, largest=8, fewest_zones=1, most_zones=4):
    sizes = st.integers(smallest, largest)
    fleets = st.builds(
        fleet,
        st.lists(sizes, min_size=fewest_zones, max_size=most_zones),
        st.lists(sizes, max_size=2),
        st.integers(0, 4),
        st.integers(0, 1000),
    )
    limit = settings(max_examples=examples, deadline=None, derandomize=True, database=None)
    return lambda test: limit(given(hosts=fleets)(test))

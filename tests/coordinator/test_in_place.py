"""After any run of changes, the overlay and each peer's assignment equal a full rebuild."""

from itertools import count, permutations
from math import inf
from random import Random

import pytest

from cacd_bootstrap import limits
from cacd_bootstrap.core.coordinator import Config
from cacd_bootstrap.core.saved import Saved
from cacd_bootstrap.planning.review import Decision
from cacd_bootstrap.planning.wiring import wired
from cacd_node.overlay.directory import record_points, record_zones
from cacd_node.overlay.layout import Layout
from cacd_node.overlay.ring import RING, Segment
from cacd_node.overlay.topology import Topology, ordered
from cacd_node.overlay.zones import Leaf, ZonedTopology, Zoning
from cacd_node.trust.certificates import unverified
from cacd_node.wire import control
from cacd_node.wire.documents import Neighbourhood, Placed, Record
from cacd_node.wire.features import ALL_FEATURES, Feature
from tests.coordinator.harness import World


class Churn:
    """It says where peers are itself, in place of the surveys."""

    def __init__(self, seed):
        self.rng = Random(seed)
        self.zones = self.rng.choice([1, 2, 4])
        self.old_share = self.rng.choice([0, 0.3])
        self.world = World(Config(open_to_all=True, replan_interval=inf))
        self.core = self.world.core
        self.core.zones.measures = False
        self.core.zones.round_trips |= {pair: 0.1 + pair[0] for pair in permutations(range(4), 2)}
        self.core._rechecks.sweep = lambda now: None
        self.peers, self.records, self._seeds = {}, {}, count()

    def step(self):
        changes = [self.come_or_go, self.move, self.bar, self.retag, self.redial, self.plan]
        for change in self.rng.choices(changes, [8, 4, 1, 1, 1, 2], k=self.rng.choice([1, 2, 6])):
            change() if self.peers else self.come_or_go()
        self.world.run(self.rng.choice([0.03, 0.3, 0.3, 3]))

    def anybody(self):
        return self.rng.choice(sorted(self.peers))

    def come_or_go(self, name=None):
        name = name or f"p{self.rng.randrange(30)}"
        if name in self.peers:
            self.peers.pop(name).send(control.Leave())
        elif name not in self.core._members:
            features = ALL_FEATURES - Feature.SCALE * (self.rng.random() < self.old_share)
            self._join(name, seed=f"{next(self._seeds)}", ephemeral=True, features=features)

    def _join(self, name, **fields):
        self.peers[name] = peer = self.world.join(name, **fields)
        peer.fields = fields
        peer.pulse = lambda: peer.send(control.Pulse(linked=sorted(self.peers)))

    def redial(self):
        name = self.anybody()
        self._join(name, **self.peers[name].fields | {"port": self.rng.choice([7000, 7001])})

    def move(self):
        zone, is_leaf = self.rng.randrange(self.zones), self.rng.random() < 0.25 * (self.zones > 1)
        is_public = zone < 2 and not is_leaf and self.rng.random() < 0.8
        self.core.zones.update(self.anybody(), zone=zone, leaf=is_leaf, public=is_public)
        self.core.zones.round_trips |= {(zone, other): 0.1 for other in range(2) if other != zone}

    def bar(self):
        if links := self.world.topology.links():
            self.core._rechecks._bar(*self.rng.choice(links), 0, self.world.now)

    def retag(self):
        tags = [[self.rng.choice("ab")], [self.rng.choice("ab")]]
        self.core.tag(self.anybody(), *tags, self.world.now, self.world.wall)

    def plan(self):
        """The members may have changed since the review began."""
        rng, world = self.rng, self.world
        if not world.plans:
            self.core.replan(world.now)
            return
        review = world.plans.pop()
        names = review.layout.names
        rings = review.zoning.layouts if review.zoning else {0: review.layout}
        layouts = {
            zone: Layout.from_weights(
                ring.names, [rng.random() ** 3 for _ in ring.names], rng.randrange(RING)
            )
            for zone, ring in rings.items()
            if rng.random() < 0.7
        }
        direct = sorted({ordered(*rng.sample(names, 2)) for _ in names[1:]})
        action = rng.choice(["replan", "relink"])
        self.core.review_finished(Decision(action, "", None, direct, layouts=layouts), world.now)
        world.drain()


def rebuilt(saved):
    rings = {}
    for name, place in saved.places.items():
        if not place.leaf:
            rings.setdefault(place.zone, {})[name] = place.segment
    layouts = {zone: Layout(segments) for zone, segments in rings.items()}
    leaves = {name: Leaf(it.zone, it.segment) for name, it in saved.places.items() if it.leaf}
    if not leaves and not any(layouts):
        return Topology(layouts.get(0) or Layout({}), sorted(saved.direct)), layouts, []
    public = sorted({it.zone for it in saved.places.values() if it.public and not it.leaf})
    sites = layouts.keys() - public if len(layouts) > 1 else set()
    trips = {(a, b): time for a, zone in saved.zones.items() for b, time in zone.round_trips}
    homes = {name: place.homes for name, place in saved.places.items() if place.homes}
    zoning = Zoning(layouts, sites, trips, leaves, homes, saved.bridges)
    return ZonedTopology(zoning, sorted(saved.direct)), layouts, sorted(layouts.keys() - sites)


def check_links(churn, saved, graph):
    live = churn.world.topology
    assert live.places == saved.places
    assert list(live.names()) == graph.layout.names
    assert live.adjacent == graph.adjacent
    assert (live.link_count, live.max_degree) == (graph.link_count, graph.max_degree)
    assert (live.direct, live.direct_count) == (sorted(graph.direct), len(graph.direct))
    assert all(live.view(name) == graph.view(name) for name in saved.places)


def check_wiring(saved, graph):
    """Everybody has as many homes and bridges as if they had all been chosen just now."""
    if isinstance(graph, ZonedTopology):
        zoning, public = graph.zoning, {name for name, it in saved.places.items() if it.public}
        fresh = wired(zoning.layouts, zoning.leaves, public, zoning.round_trips)

        def counts(each):
            homes = each.homes.items()
            return sorted((graph.zone_of(name), len(some)) for name, some in homes if some)

        assert (counts(zoning), len(zoning.bridges)) == (counts(fresh), len(fresh.bridges))


def placed(document):
    return document.model_dump(include=set(Placed.model_fields))


def check_assignments(churn, saved, graph, layouts, public):
    held = {name: peer.held for name, peer in churn.peers.items()}
    assert held.keys() == saved.places.keys()
    for name, assignment in held.items():
        place, view = saved.places[name], assignment.view()
        assert placed(assignment) == placed(place)
        for other, neighbour in view.neighbours.items():
            if not neighbour.beyond:
                told = churn.world.open(Neighbourhood, held[other].neighbourhood)
                assert assignment.neighbourhood, "it cannot be told that"
                beyond = tuple(map(Segment._make, told.segments))
                view.neighbours[other] = neighbour._replace(beyond=beyond)
        assert view == graph.view(name)
        for contact in assignment.neighbours:
            assert placed(contact) == placed(saved.places[contact.name])
            assert contact.kinds == graph.adjacent[name][contact.name]
            assert contact.port == saved.places[contact.name].port
        if assignment.zones:
            homes = [(it.name, it.candidates) for it in assignment.zones.homes]
            assert homes == [(home, saved.places[home].candidates) for home in place.homes]
            assert assignment.zones.public == public
    served = {name: {} for name in held}
    claims = {name: [] for name in held}
    for name, place in saved.places.items():
        points = record_points(name)
        across = zip(record_zones(name, public), points, strict=False)
        for zone, point in [*((place.zone, point) for point in points), *across]:
            if zone in layouts:
                served[layouts[zone].owner(point)][name] = held[name].record
        if place.leaf and place.zone in layouts:
            point = place.segment.codeword.point
            claims[layouts[place.zone].owner(point)].append((point, name))
    assert {name: each.serves for name, each in held.items()} == served
    for name, each in held.items():
        assert (each.zones.leaves if each.zones else []) == sorted(claims[name])


def check_records(churn):
    """No record that a peer may have served outranks the true one.

    One that has lost the coordinator can switch to an earlier version of a plan that is in force.
    """
    epochs = churn.core._epochs
    for peer in churn.peers.values():
        churn.records.setdefault(None, set()).update(peer.held.serves.values() if peer.held else ())
        if (
            epochs.rollout
            and peer.staged
            and peer.staged.epoch >= epochs.rollout.staged.first_epoch
        ):
            plan = epochs.rollout.staged.overlay
            churn.records.setdefault(plan, set()).update(peer.staged.serves.values())
    churn.records[None] |= churn.records.pop(epochs.overlay, set())
    for signed in churn.records[None] if epochs.idle else ():
        record = unverified(Record, signed)
        if (peer := churn.peers.get(record.name)) and signed != peer.held.record:
            assert record.epoch < unverified(Record, peer.held.record).epoch


def run(seed, monkeypatch):
    churn = Churn(seed)
    if seed % 2:  # Each step then finds work that is half done.
        monkeypatch.setattr(limits, "SLICE_WORK", 30)
        monkeypatch.setattr(limits, "MOST_IN_AN_EPOCH", 2)
        monkeypatch.setattr(limits, "MOST_REWIRED", 1)
    for number in range(16):
        churn.come_or_go(f"p{number}")
    for _ in range(4):
        for _ in range(12):
            churn.step()
            saved = Saved.parse(churn.world.store)
            check_links(churn, saved, rebuilt(saved)[0])
            check_records(churn)
        while not churn.core._epochs.idle:
            churn.world.run(1)
        saved = Saved.parse(churn.world.store)
        check_links(churn, saved, rebuilt(saved)[0])
        check_wiring(saved, rebuilt(saved)[0])
        check_assignments(churn, saved, *rebuilt(saved))
        check_records(churn)


@pytest.mark.parametrize("seed", [0, 3, 5])
def test_changes_in_place_equal_a_full_rebuild(seed, monkeypatch):
    run(seed, monkeypatch)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(6, 100))
def test_they_do_under_many_more_seeds(seed, monkeypatch):
    run(seed, monkeypatch)

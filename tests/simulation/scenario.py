"""One seed's story: an overlay forms, suffers under traffic, heals, and must then be whole."""

import logging
from contextlib import contextmanager
from itertools import product
from math import inf
from random import Random
from unittest.mock import patch

from cacd_bootstrap import limits as coordinator_limits
from cacd_bootstrap.core.coordinator import Config
from cacd_node import limits
from cacd_node.core.context import log
from cacd_node.errors import Forbidden, NoService, PeerLost
from cacd_node.overlay.router import Model
from cacd_node.results import Receipt
from cacd_node.wire.envelopes import Response
from cacd_node.wire.members import EVERYBODY
from tests.simulation import faults
from tests.simulation.fleet import SERVICE
from tests.simulation.geography import Site
from tests.simulation.ledger import Violation, demand
from tests.simulation.pubsub import PATTERNS, SUBJECTS
from tests.simulation.world import World

FORMING = 15.0
SURVEYING = 45.0  # instead, with zones: a dial that NAT swallows takes seconds, and some must wait
STORM = 30.0
HEALING = 60.0  # covers the eviction of the dead, and a re-plan after that
ROUND = 5.0  # for one message between every pair of a healed overlay
TOPICS = ("", "other")

# Small limits bring the rare paths into a short run. Each seed takes some of them.
TIGHT_LIMITS = (
    {"CHUNK_BYTES": 256, "BULK_BYTES": 100, "SMALL_MESSAGE": 50, "MAX_WINDOW_CHUNKS": 8}
    | {"FIRST_WINDOW": 1024, "MIN_WINDOW": 512, "MAX_WINDOW": 4096},
    {"LINK_QUEUE_BYTES": 70_000, "FIRST_BURST": 500, "MIN_BURST": 100, "MAX_UNCONFIRMED": 1},
    {"INBOX_MESSAGES": 3},
    {"HELD_TOTAL_BYTES": 1000},
    {"RECORD_CACHE": 2, "ROUTE_CACHE": 2},
    {"SENDER_IDLE": 2.0, "RECEIVER_IDLE": 4.0, "STALE_ASSEMBLY": 1.0},
    {"MAX_RECEIVING_CHANNELS": 12},
    {"REKEY_AFTER": 3.0, "REKEY_PACKETS": 40, "SESSION_SWEEP": 1.0, "RECORD_FRESHNESS": 2.0},
    {"MAX_SESSIONS": 4},
    {"FIRST_STREAM_WINDOW": 500, "MAX_STREAM_WINDOW": 500, "EXTRA_CREDIT_TOTAL": 2000}
    | {"MAX_FRAMES_IN_FLIGHT": 2, "STREAM_PIECE": 200},
    {"STREAM_PING_TICKS": 1, "STREAM_DEAD_TICKS": 5, "MAX_CANCELLED": 2},
    {"MEMBERS_PER_PAGE": 2, "ROSTER_SLACK": 1, "ROSTER_IDLE": 5.0, "FIRST_CALL_WINDOW": 1},
    {"FEED_FANOUT": 1, "MAX_COPIES": 2, "FEED_BATCH_BYTES": 100, "REPAIR_BYTES": 100},
    {"SUBSCRIPTION_BYTES": 1000, "HELD_FEED_BYTES": 2000, "RELAY_BYTES": 2000}
    | {"MAX_FEED_ROUTES": 2, "PUBLISHER_IDLE": 4.0},
    {"TRANSFER_BYTES": 300, "TRANSFERS_TOTAL_BYTES": 1000, "FETCH_RUNS": 2, "RECIPIENT_IDLE": 1.0},
)


def simulate(seed, *, narrate=False):
    """Raises Violation, or whatever the product raised. The same seed gives the same run."""
    rng = Random(f"settings {seed}")
    tight = {
        key: value for each in TIGHT_LIMITS if rng.random() < 0.3 for key, value in each.items()
    }
    is_spread = rng.random() < 0.5
    config = Config(
        routing=rng.choice(["greedy", "greedy", "greedy", "paper"]),
        profile="adaptive" if is_spread else rng.choice(["adaptive", "adaptive", "paper"]),
        flat=not is_spread and rng.random() < 0.3,
        replan_interval=rng.choice([5.0, 10.0, inf]),
    )
    world = World(seed, config, narrate=narrate)
    world.forgetful = bool(tight.keys() & {"RECEIVER_IDLE", "MAX_RECEIVING_CHANNELS"})
    world.old_share = 0 if is_spread else rng.choice([0, 0.3])
    world.fleet.share = rng.choice([0, 0.3, 0.8])
    world.news.share = rng.choice([0.3, 0.5])
    world.policies.is_in_use = rng.random() < 0.4
    if is_spread:
        spread(world, rng)
    world.say(f"seed {seed}: {config}, {tight}")
    # A zone whose members have all died silently must be evicted within the time for healing.
    hurried = {"ZONE_EVICTION_SWEEPS": 15, "SELF_SUSPICION_SWEEPS": 15}
    if rng.random() < 0.3:  # As in a large overlay, pulses pause and work takes many slices.
        hurried |= {"PULSES_PER_SECOND": 1, "SLICE_WORK": 60, "MOST_IN_AN_EPOCH": 3}
    impatient = patch.multiple(coordinator_limits, **hurried)
    # Likewise, the wait for a member that never returns must end within it.
    with patch.dict(vars(limits), tight, RESTART_GRACE=25.0), impatient, narration(world):
        form(world, rng.choice([2, 3, 4, 6, 8, 10, 12, 20]))
        storm(world)
        converge(world, HEALING)
        world.parcels.check_nothing_has_vanished()
        if world.policies.is_in_use:
            audit(world)
        exchange(world)
        inspect_the_fleet(world)
        spread_the_news(world)
        if "RECEIVER_IDLE" in tight:
            rest(world)
    return world


@contextmanager
def narration(world):
    """The peers' own logs, in virtual time."""
    handler = logging.Handler()
    handler.emit = lambda record: world.say(f"{world.acting}: {record.getMessage()}")
    with patch.multiple(log, handlers=[handler], propagate=False, isEnabledFor=lambda _: True):
        yield


def spread(world, rng):
    """Regions, and sites behind NAT in them."""
    regions = list(range(rng.choice([1, 2, 4])))
    sites = [
        Site(f"nat{number}", rng.choice(regions), rng.random() < 0.5, rng.random() < 0.3)
        for number in range(rng.choice([0, 1, 3]))
    ]
    world.network.geography.places = regions + sites
    world.network.latency = min(world.network.latency, 0.002)


def form(world, size):
    is_spread = bool(world.network.geography.places)
    for _ in range(size):
        world.add_peer()
    if size > 2 and world.rng.random() < 0.3 and not is_spread:
        world.network.undialable.add(world.hosts[-1])
    keep_a_public_peer(world)
    converge(world, FORMING if world.config.flat else SURVEYING)
    if is_spread:
        converge(world, SURVEYING, misplaced)


def keep_a_public_peer(world):
    """Nothing else can join two sites."""
    network = world.network
    relays = (peer.host for peer in world.live_peers() if peer.folder.relay)
    if all(network.geography.site_of(host) or host in network.undialable for host in relays):
        world.disturbed.add(world.add_peer(at=0, ephemeral=False).name)


def misplaced(world):
    """A region or a LAN is one zone, and whoever is alone behind NAT is a leaf."""
    geography, places = world.network.geography, world.coordinator.core.overlay.places
    yield from flaws(world)
    groups = {}
    for peer in world.live_peers():
        site = geography.site_of(peer.host)
        is_alone = not peer.folder.relay or (site and site.isolates)
        groups.setdefault(peer.name if is_alone else geography.place_of(peer.host), []).append(peer)
    zones = []
    for where, peers in groups.items():
        is_leaf = not isinstance(where, int) and len(peers) == 1
        found = {(places[peer.name].zone, places[peer.name].leaf) for peer in peers}
        zones += [zone for zone, leaf in found if not leaf]
        if [leaf for _, leaf in found] != [is_leaf]:
            yield f"the peers {peers} of {where} have the zones and roles {found}"
    if len(zones) != len(set(zones)):
        yield f"the groups {groups} share the zones {zones}"


def storm(world):
    """Each seed leaves some kinds of fault out, so that the others go deeper."""
    rng, clock = world.rng, world.clock
    kinds = [kind for kind in faults.ALL if rng.random() < 0.6] or faults.ALL
    fault_rate, burst_rate = rng.choice([0.3, 1, 2]), rng.choice([3, 10])
    end = clock.now + STORM
    world.ledger.has_bad_servers = True
    while clock.now < end:
        if rng.random() < fault_rate / (fault_rate + burst_rate):
            if undo := rng.choice(kinds)(world):
                lasting = rng.choice([0.3, 3, 10, 40]) * rng.random()
                clock.at(min(end, clock.now + lasting), undo)
        else:
            burst(world)
        clock.run(rng.expovariate(fault_rate + burst_rate))
    world.ledger.has_bad_servers = False
    if world.policies.tables:
        world.policies.set(None)  # An old peer that is refused keeps trying until its timeout.
    keep_a_public_peer(world)
    world.say("everything is healed")


def burst(world):
    """Mostly between a few peers, so that channels live through several faults."""
    rng = world.rng
    senders = [peer for peer in world.live_peers() if peer.running]
    if not senders:
        return
    sender, dst = (rng.choice(each[: rng.choice([2, 4, 99])]) for each in (senders, [*world.peers]))
    if rng.random() < 0.15:
        converse(world, sender, world.peers[dst])
        return
    if rng.random() < 0.25 and world.fleet.share and not sender.is_old:
        call_the_service(world, sender)
        return
    if rng.random() < 0.3 and not sender.is_old:
        publish(world, sender)
        return
    topic = rng.choice(TOPICS)
    if rng.random() < 0.35 and sender.has_disk:
        for _ in range(rng.choice([1, 3, 10])):
            size = rng.choices([8, 200, 3 * limits.CHUNK_BYTES], [60, 15, 1])[0]
            world.parcels.enqueue(sender, dst, topic, size, rng.choice([None] * 6 + [0.1, 5]))
        return
    for _ in range(rng.choice([1, 1, 3, 10])):
        size = rng.choices([8, 200, 3 * limits.CHUNK_BYTES], [20, 5, 1])[0]
        # A request with no timeout would wait for ever for a server that has died.
        is_request = rng.random() < 0.4
        timeout = rng.choice([0.2, 3, 30] if is_request else [0.2, 3, 30, inf, inf])
        letter = world.ledger.send(sender, dst, topic, size, timeout, is_request=is_request)
        if rng.random() < (0.2 if is_request else 0.05):
            sender.later(rng.expovariate(5), world.ledger.cancel, letter)


def call_the_service(world, caller):
    rng = world.rng
    if rng.random() < 0.2:
        selector = rng.choice([EVERYBODY, "tag:red"])
        caller.do(caller.core.rosters.read, lambda _: None, selector, None, caller.now + 5)
    for _ in range(rng.choice([1, 3, 10])):
        kind = rng.choice(["request", "request", "message"])
        job = world.fleet.call(
            caller,
            rng.choice([0.2, 3, 30]),
            kind=kind,
            size=rng.choices([8, 3 * limits.CHUNK_BYTES], [25, 1])[0],
            key=rng.choice([None, None, b"a", b"b"]),
            retry=kind == "request" and rng.random() < 0.3,
        )
        if rng.random() < 0.05:
            caller.later(rng.expovariate(5), world.fleet.cancel, job)


def publish(world, publisher):
    rng = world.rng
    for _ in range(rng.choice([1, 3, 10])):
        size = rng.choices([8, 200, 3 * limits.CHUNK_BYTES], [40, 10, 1])[0]
        world.news.publish(publisher, rng.choice(SUBJECTS), size)


def converse(world, opener, listener):
    rng, most = world.rng, min(limits.FIRST_STREAM_WINDOW, 4 * limits.CHUNK_BYTES)
    sizes = rng.choices([0, 400, 2000, 2 * most], [2, 4, 4, 1], k=2)
    conversation = world.conversations.open(opener, listener, sizes, rng.choice([0.5, 20]))
    if rng.random() < 0.1:
        opener.later(rng.expovariate(1), conversation.ends[0].reset)


def converge(world, timeout, check=None):
    deadline = world.clock.now + timeout
    while flaw := next((check or flaws)(world), None):
        if world.clock.now > deadline:
            raise Violation(f"after {timeout:g} s without a fault, {flaw}")
        world.clock.run(0.5)
    world.say("the overlay is whole")


def flaws(world):
    coordinator, peers = world.coordinator.core, world.live_peers()
    states = {peer.name: peer.state for peer in coordinator.peers()}
    if states != {peer.name: "up" for peer in world.peers.values() if peer.alive}:
        yield f"the members are {states}, and the live peers {peers}"
    if not coordinator.settled:
        yield "the coordinator has not settled"
    if any(peer.leaving and peer.alive for peer in world.peers.values()):
        yield "a peer is still leaving"
    overlay = coordinator.overlay
    for peer in peers:
        status, place = peer.core.status(), overlay.places[peer.name]
        planned = coordinator.routes[peer.name]
        if not (peer.ready and status["ready"] and status["coordinator"] == "connected"):
            yield f"{peer} is not ready: {status}"
        layout = 0 if place.leaf else overlay.zones[place.zone].layout
        if (status["layout"], status["codeword"]) != (layout, overlay.topology.codeword(peer.name)):
            yield f"{peer} is not in its place: {status}"
        if {link["peer"] for link in status["links"] if link["up"]} != planned:
            yield f"{peer} has not the links {sorted(planned)}: {status}"
        if peer.core._views.current.router.view != overlay.topology.view(peer.name):
            yield f"{peer} does not see what the coordinator does"
        if any(link["slow"] for link in status["links"]):
            yield f"{peer} still has a slow link: {status}"
        if sum(bool(end.other.process) for end in peer.ends.values()) != len(planned) + 1:
            yield f"{peer} has {len(peer.ends)} connections for {len(planned)} links"
    for each in (
        *world.ledger.unsettled(),
        *world.conversations.unsettled(),
        *world.fleet.unsettled(),
        *world.news.unsettled(),
        *world.parcels.unsettled(),
    ):
        yield f"{each} is still under way"


def exchange(world):
    """Every pair gets through, and then by the route that the model gives."""
    peers = world.live_peers()
    for peer in peers:
        demand(not peer.core.counters["protocol_errors"], f"{peer} met a protocol error")
        demand(world.betrayed or not peer.core.counters["dropped_malformed"], f"{peer} met garbage")
    pairs = [(src, dst) for src in peers for dst in world.rng.sample(peers, min(3, len(peers)))]
    for src, dst in pairs:
        _deliver(world, src, dst)
    for src, dst in world.rng.sample(pairs, min(2, len(pairs))):
        _call_and_converse(world, src, dst)
    overlay = world.coordinator.core.overlay.copy()
    world.clock.run(limits.OLD_LAYOUT_GRACE + 0.5)
    for src, dst in world.rng.sample(pairs, min(5, len(pairs))):
        _, letter = _deliver(world, src, dst), _deliver(world, src, dst)
        route = Model(overlay.topology, overlay.head.routing).route(src.name, dst.name)
        is_current = world.coordinator.core.overlay.head is overlay.head
        if is_current and _follows_the_model(world, src, dst):
            demand(letter.outcome.hops == len(route) - 1, f"{letter} did not take {route}")


def _follows_the_model(world, src, dst):
    """With zones, a packet takes any link to its destination, and the home that last worked."""
    overlay = world.coordinator.core.overlay
    graph = overlay.topology
    if not overlay.topology.is_zoned:
        return True
    linked = {peer.name: peer.core._links.live.keys() for peer in world.live_peers()}
    is_as_planned = all(names == graph.adjacent[name].keys() for name, names in linked.items())
    return is_as_planned and not {src.name, dst.name} & graph.leaves.keys()


def _deliver(world, src, dst):
    """Only a message that left sealed for the name's former key may fail, and only one."""
    channel = src.core._sender._channels.get((dst.name, ""))
    session = src.core._sessions.latest(dst.name)
    keys = {channel._key if channel else b"", session.key if session else b""}
    is_outdated = keys - {b"", dst.folder.identity.session_key}
    letter = _send_and_wait(world, src, dst)
    if is_outdated and isinstance(letter.outcome, PeerLost):
        letter = _send_and_wait(world, src, dst)
    demand(isinstance(letter.outcome, Receipt), f"in the healed overlay, {letter.outcome}")
    return letter


def _call_and_converse(world, src, dst):
    _deliver(world, dst, src)
    letter = _send_and_wait(world, src, dst, is_request=True)
    demand(isinstance(letter.outcome, Response), f"in the healed overlay, {letter.outcome}")
    conversation = world.conversations.open(src, dst, (2000, 2000), 20)
    # A tiny window on a long route is slow, so each round must only get the stream further.
    before = None
    while world.conversations.unsettled() and before != (before := conversation.progress):
        deadline = world.clock.now + ROUND
        while world.conversations.unsettled() and world.clock.now < deadline:
            world.clock.run(0.05)
    outcomes = [end.outcome for end in conversation.ends]
    demand(outcomes == ["closed"] * 2, f"in the healed overlay, {conversation}: {outcomes}")


def _send_and_wait(world, src, dst, *, topic="", is_request=False):
    letter = world.ledger.send(src, dst.name, topic, 8, ROUND, is_request=is_request)
    while letter.outcome is None:
        world.clock.run(0.005)
    return letter


def audit(world):
    """Within 5 s, a new policy decides every call exactly. Its removal then allows all again."""
    rng, policies, news = world.rng, world.policies, world.news
    peers = [peer for peer in world.live_peers() if not peer.is_old]
    policies.set(policies.draw())
    world.clock.run(ROUND)
    for src, dst in [rng.choices(peers, k=2) for _ in peers[:4]]:
        _deliver(world, src, dst)
        letter = _send_and_wait(world, src, dst, topic="other")
        expected = Receipt if policies.allows(src, dst, "topic", "other") else Forbidden
        demand(type(letter.outcome) is expected, f"under the policy, {letter}: {letter.outcome}")
    jobs = [world.fleet.call(peer, 2 * ROUND, retry=True) for peer in peers[:2]]
    posts = [news.publish(*each) for each in product(peers[:2], SUBJECTS)]
    converge(world, 4 * ROUND)
    for job in jobs:
        allowed = {
            it.name
            for it in peers
            if it.server and policies.allows(job.caller, it, "service", SERVICE)
        }
        is_right = {*job.runs} <= allowed and isinstance(job.outcome, Response) == bool(allowed)
        demand(is_right, f"{job} may go to {allowed}, ran at {job.runs}, and got {job.outcome}")
    for reader, post in product(news.readers, posts):
        has_it = post in reader.got.get(post.publisher, ())
        is_allowed = has_it and policies.allows(
            post.publisher, reader.process, "subject", post.subject
        )
        demand(has_it == is_allowed, f"{reader} got {post} against the policy")
    policies.set(None)
    world.clock.run(ROUND)


def inspect_the_fleet(world):
    """Lists, tags and the service are all as the coordinator and the programs have them."""
    peers, fleet = [peer for peer in world.live_peers() if not peer.is_old], world.fleet
    bindings = world.coordinator.core._admission.bindings
    instances = {peer.name for peer in peers if peer.server}
    for peer in world.rng.sample(peers, min(2, len(peers))):
        listed = fleet.members(peer)
        online = {name for name, entry in listed.items() if entry.online}
        demand(online == {each.name for each in world.live_peers()}, f"{peer} lists {listed}")
        tags = {name: [*entry.tags] for name, entry in listed.items()}
        demand(tags == {name: it.tags for name, it in bindings.items()}, f"{peer} lists {listed}")
        red = {name for name, each in tags.items() if "red" in each}
        demand(fleet.members(peer, "tag:red").keys() == red, f"{peer} has other reds than {red}")
        sender = world.rng.choice(world.live_peers())
        _deliver(world, sender, peer)
        seen = peer.tags_seen[sender.name]
        demand(seen == {*tags[sender.name]}, f"{peer} takes {sender} for {set(seen)}")
        job = fleet.call(peer, 2 * ROUND, retry=True)
        while job.outcome is None:
            world.clock.run(0.005)
        if instances:
            demand(isinstance(job.outcome, Response), f"in the healed overlay, {job.outcome}")
        else:
            demand(isinstance(job.outcome, NoService), f"with no instance, {job.outcome}")


def spread_the_news(world):
    """A subscription that is a second old gets everything, and an older one has no silent gap."""
    rng, news = world.rng, world.news
    peers = [peer for peer in world.live_peers() if not peer.is_old]
    publishers = [peer for peer in peers if peer in news.of][:3] + peers[-1:]

    def gaps(_):
        for reader in news.live_readers():
            for post in reader.missing(posts):
                yield f"{reader} has not got {post}"

    # Whoever was given up in the storm is invited again, and is then told so.
    for _ in range(2):
        for publisher, subject in product(publishers, SUBJECTS):
            news.publish(publisher, subject)
        world.clock.run(limits.SUBSCRIBER_LAG / 2 + 1)
    chosen = rng.sample(peers, min(2, len(peers)))
    fresh = [news.subscribe(peer, rng.choice([*PATTERNS])) for peer in chosen]
    world.clock.run(1)
    posts = [news.publish(*each) for each in product(publishers, SUBJECTS)]
    converge(world, 2 * ROUND, gaps)
    for reader in fresh:
        demand(not reader.error, f"in the healed overlay, {reader.error}")


def rest(world):
    for reader in world.news.readers:
        reader.process.do(reader.end)
    world.clock.run(limits.SERVICE_IDLE + limits.SERVICE_REFRESH + limits.KEEPALIVE_IDLE)
    world.clock.run(limits.RECEIVER_IDLE + 2 * limits.STALE_ASSEMBLY)
    for peer in world.live_peers():
        tables = peer.core.status()["tables"]
        tables["destinations"] -= len(peer.core._punches._attempts)
        tables["destinations"] *= not tables["recipients"]  # It still tries those that are away.
        transient = (
            "sending_channels",
            "receiving_channels",
            "destinations",
            "requests",
            "streams",
            "keepalives",
            "called_services",
            "subscriptions",
            "publishers",
        )
        demand(not any(map(tables.get, transient)), f"{peer} still holds {tables}")

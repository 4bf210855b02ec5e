"""What the page shows, as JSON of a bounded size. Only `Moment.of` needs the event loop."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from heapq import nlargest, nsmallest
from itertools import chain
from time import time
from typing import Any, NamedTuple, Self

from cacd_bootstrap.core.listing import PeerStatus
from cacd_bootstrap.core.overlay import Overlay
from cacd_bootstrap.planning.measured import Row
from cacd_bootstrap.runtime.dashboard import limits
from cacd_bootstrap.runtime.dashboard.heat import Heat, rounded
from cacd_bootstrap.runtime.dashboard.zones import round_trip, zones_of
from cacd_bootstrap.runtime.history import Sample
from cacd_bootstrap.runtime.pacing import collected
from cacd_bootstrap.runtime.server import Server
from cacd_node.errors import UnknownPeer
from cacd_node.overlay.ring import RING
from cacd_node.overlay.router import Model
from cacd_node.overlay.topology import BRIDGE, DIRECT, HOME, Graph, kind_names
from cacd_node.trust.certificates import shown

_Json = dict[str, Any]


class Moment(NamedTuple):
    """Nothing in it is ever changed, so a thread may read it."""

    time: float
    fingerprint: bytes
    overlay: Overlay
    peers: Sequence[PeerStatus]
    rows: Iterable[Row]
    samples: Sequence[Sample]
    relay_load: Mapping[str, float]
    warnings: Sequence[str] = ()
    policy: int | None = None  # its serial

    @classmethod
    async def of(cls, server: Server) -> Self:
        core, history, overlay = server.core, server.history, server.core.overlay.copy()
        peers = await collected(chain(core.listing.peers(overlay), core.listing.offline()))
        return cls(
            time(),
            core.authority.fingerprint,
            overlay,
            peers,
            core.matrix.rows(),
            list(history.samples),
            history.relay_load,
            core.warnings(),
            core.policies.serial if core.policies.in_force else None,
        )


def picture(moment: Moment) -> _Json:
    head, graph, heat = moment.overlay.head, moment.overlay.topology, Heat(list(moment.rows))
    listed = _most_notable(moment.peers)
    return {
        "time": moment.time,
        "fingerprint": shown(moment.fingerprint),
        "epoch": head.epoch,
        "layout": head.layout,
        "routing": head.routing,
        "states": Counter(peer.state for peer in moment.peers),
        "placed": len(graph.adjacent),
        "link_count": graph.link_count,
        "max_degree": graph.max_degree,
        "peers": [_peer(peer, moment, heat) for peer in listed],
        "links": _links(listed, graph),
        "zones": zones_of(moment.overlay, moment.peers),
        "warnings": moment.warnings,
        "policy": moment.policy,
        "demand": heat.map(),
        "samples": list(map(_sample, moment.samples)),
    }


def route(overlay: Overlay, src: str, dst: str) -> _Json:
    """`path` is null if the packet would be lost. Each step has the link that it came by."""
    graph = overlay.topology
    for name in (src, dst):
        if name not in overlay.places:
            raise UnknownPeer(f"no peer named {name} is on the ring")
    names = Model(graph, overlay.head.routing).route(src, dst)
    if names is None:
        return {"path": None}
    path = [
        {
            "name": name,
            "via": kind_names(graph.adjacent[before].get(name, 0)),
            "round_trip": round_trip(overlay, graph.zone_of(before), graph.zone_of(name)),
            **_place(name, overlay),
        }
        for before, name in zip([src, *names], names, strict=False)
    ]
    return {"path": path}


def _most_notable(peers: Sequence[PeerStatus]) -> list[PeerStatus]:
    """Faults come first, then the relays with the longest segments, and who is offline last."""

    def rank(peer: PeerStatus) -> tuple[bool, bool, bool, float]:
        size = peer.segment.length if peer.segment else peer.last_seen or 0
        return peer.state != "offline", peer.state != "up", peer.role != "leaf", size

    return sorted(nlargest(limits.MAX_PEERS, peers, key=rank), key=lambda peer: peer.name)


def _place(name: str, overlay: Overlay) -> _Json:
    """A leaf covers no part of a ring, and has no zone until it has a home."""
    place = overlay.places[name]
    described: _Json = {"codeword": overlay.topology.codeword(name)}
    if zone := overlay.zone_name(name):
        described["zone"] = zone
    if place.leaf:
        return described | {"role": "leaf", "home": next(iter(place.homes), None)}
    start, length = place.segment
    return described | {"role": "relay", "start": start / RING, "length": length / RING}


def _peer(peer: PeerStatus, moment: Moment, heat: Heat) -> _Json:
    graph, name = moment.overlay.topology, peer.name
    described: _Json = {"name": name, "state": peer.state}
    known = {
        "address": peer.address and str(peer.address),
        "zone": peer.zone,
        "trouble": peer.trouble,
        "tags": " ".join(peer.tags),
        "seen": peer.last_seen,
    }
    described |= {key: value for key, value in known.items() if value}
    if peer.segment:
        described |= _place(name, moment.overlay) | {
            "degree": len(graph.adjacent[name]),
            "relay": rounded(moment.relay_load.get(name, 0)),
            "sent": heat.share(heat.sent.get(name, 0)),
            "received": heat.share(heat.received.get(name, 0)),
        }
    return described


def _links(listed: Sequence[PeerStatus], graph: Graph) -> list[tuple[int, int, int]]:
    """Two indices into `listed`, and the kinds."""
    index = {peer.name: at for at, peer in enumerate(listed) if peer.segment}
    links = (
        (at, index[other], graph.kinds_between(name, other))
        for name, at in index.items()
        for other in graph.adjacent[name]
        if name < other and other in index
    )

    def is_ordinary(link: tuple[int, int, int]) -> bool:
        a, b, kinds = link
        is_uplink = kinds == HOME and listed[a].role == listed[b].role
        return not (is_uplink or kinds & (DIRECT | BRIDGE))

    return nsmallest(limits.MAX_LINKS, links, key=is_ordinary)


def _sample(sample: Sample) -> _Json:
    return {
        "time": round(sample.time, 1),
        "epoch": sample.epoch,
        "layout": sample.layout,
        "peers": sample.peers,
        "rate": rounded(sample.messages_per_second),
        "measured": rounded(sample.measured_hops),
        "predicted": rounded(sample.predicted_hops),
        "entropy": rounded(sample.entropy),
    }

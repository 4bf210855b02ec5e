"""Moves each packet one hop, by its header and this peer's view, or says why it cannot."""

from collections.abc import Callable, Container, Hashable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from cacd_node import limits
from cacd_node.core.context import Context
from cacd_node.core.control.views import Locator, Placement, Views
from cacd_node.core.events import Bounced, LookupBounced
from cacd_node.core.link.homes import Homes
from cacd_node.core.link.links import Links
from cacd_node.errors import Code, ProtocolError
from cacd_node.overlay.greedy import way_back
from cacd_node.overlay.paper import Walk
from cacd_node.overlay.ring import MASK, Segment
from cacd_node.overlay.router import Router, Routing, Transit, ttl_between
from cacd_node.wire import packet as wire
from cacd_node.wire.features import Feature
from cacd_node.wire.framing import pack
from cacd_node.wire.packet import Answer, Bounce, Handshake, Lookup, Packet, Reply

# The fields of a packet that relays do not change: kind, ttl, layout, dst, start and length.
Fixed = tuple[int, int, int, str, int, int]
Header = tuple[Fixed, list[int]]  # with its first transit

_IN_FLOWS = (wire.DATA, wire.BULK)  # The other kinds are small, and others wait for them.
_FOR_ANY_REPLICA = (wire.REGISTER, wire.DISCOVER)
_ADDRESS = slice(2, 7)  # of a Packet: ttl, layout, dst, start and length
_FLOWS, _ZONES = int(Feature.FLOWS), int(Feature.ZONES)
_HAS_AVOIDED, _STOPS_AVOIDING = 1, 2


@dataclass(frozen=True, slots=True)
class _Quick:
    """The live links that are not slow, and one that counts even if it is."""

    links: Links
    anyway: str

    def __contains__(self, name: object) -> bool:
        return name in self.links.live and (name == self.anyway or name not in self.links.slow)


class Forwarder:
    def __init__(self, context: Context, views: Views, links: Links, homes: Homes) -> None:
        self._handlers: dict[int, Callable[[Any], None]] = {}  # by kind, for what arrives here
        self._context = context
        self._views = views
        self._links = links
        self._homes = homes
        self.handle(wire.BOUNCE, Bounce, self._bounced)

    def handle(self, kind: int, body: type, handler: Callable[[Any, Any], None]) -> None:
        self.handle_raw(kind, lambda packet: handler(packet, wire.decode_body(body, packet.body)))

    def handle_raw(self, kind: int, handler: Callable[[Any], None]) -> None:
        self._handlers[kind] = handler

    def send_to_point(self, kind: int, locator: Locator, body: tuple[Any, ...]) -> None:
        """Sends in the clear, to whoever covers the locator's first point."""
        self.launch(self.header(kind, "", locator), pack(body))

    def header(self, kind: int, dst: str, locator: Locator, ttl: int | None = None) -> Header:
        current, (layout, segment, zone) = self._views.current, locator
        assert current, "locators come from an assignment"
        if current.is_in_ring_of(zone):
            usual, transit = ttl_between(current.own.segment, segment), []
        else:
            usual, transit = limits.TRANSIT_TTL, list(Transit(zone))
        return (kind, ttl or usual, layout, dst, *segment), transit

    def launch(self, header: Header, body: bytes) -> None:
        (kind, ttl, layout, dst, start, length), transit = header
        fields: tuple[Any, ...] = (kind, [], ttl, layout, dst, start, length, [], body, transit)
        self._context.soon(partial(self._route, tuple.__new__(Packet, fields)))

    def has_lost(self, name: str) -> bool:
        """Whether that is a neighbour whose link is down."""
        current = self._views.current
        contact = current.contacts.get(name) if current else None
        return bool(contact and not contact.punch and name not in self._links.live)

    def source(self, packet: Packet) -> str:
        return packet.path[0] if packet.path else self._context.name

    def reply(self, path: list[str], kind: int, body: tuple[Any, ...] | bytes) -> None:
        """Answer a packet that came here by `path`. Bytes are a body that is already sealed."""
        name, packed = self._context.name, body if isinstance(body, bytes) else pack(body)
        reply = Reply(kind, way_back([*path, name])[:-1], name, packed)
        if reply.route:
            self._pass_back(reply)
        else:
            self._context.soon(lambda: self.deliver(reply))

    def send_own_record(self, path: list[str]) -> None:
        """Corrects a sender that seems to hold an old record of this peer."""
        if current := self._views.current:
            record = current.assignment.record
            self.reply(path, wire.ANSWER, Answer(self._context.name, -1, b"", record))

    def received(self, neighbour: str, frame: bytes) -> None:
        packet = wire.decode(frame)
        if isinstance(packet, Packet):
            if packet.path[-1] != neighbour:
                raise ProtocolError("a packet whose path does not end with its sender")
            if packet.kind in _IN_FLOWS:
                self._links.carried(neighbour, len(frame))
            elif packet.kind == wire.DEPOSIT and not self._links.is_expected(neighbour):
                return  # An evicted peer can still link for a moment, and show its old record.
            if self._views.staged:
                self._views.switch_to_layout(packet.layout)
            self._route(packet)
        elif packet.route:
            self._pass_back(packet)
        else:
            self.deliver(packet)

    def _route(self, packet: Packet) -> None:
        dst, current, live = packet.dst, self._views.current, self._links.live
        if dst == self._context.name:
            self.deliver(packet)
            self._correct_address(packet)
            return
        hop = current and current.first_choices.get(packet[_ADDRESS])
        is_plain = not (packet.transit or self._links.slow or (dst in live and dst != hop))
        if hop and hop in live and is_plain and hop not in packet.path:
            self._forward(packet, hop, None)
        else:
            self._choose(packet, current)

    def _choose(self, packet: Packet, current: Placement | None) -> None:
        if packet.kind != wire.BULK and self._links.has_hung_up(packet.dst):
            self._hint(packet, Code.HUNG_UP)
        if packet.transit and current and not current.is_in_ring_of(packet.transit[0]):
            self._cross(packet, current)
            return
        placement = self._views.in_layout(packet.layout)
        target = Segment(packet.start, packet.length)
        if placement is None or placement.is_leaf:
            self._hand_over(packet)
        elif not packet.dst:
            self._route_to_point(packet, placement, target)
        elif placement.own.segment.meets(target):
            # The address says "here". After a join or a leave, the peer is usually next door.
            self._hand_over(packet)
        elif packet.ttl < limits.MIN_TTL and self._turns_back(packet, placement):
            self.bounce(packet, Code.NO_ROUTE)
        else:
            self._step(packet, placement, target, placement.assignment.routing)

    def _cross(self, packet: Packet, current: Placement) -> None:
        router, transit, live = current.router, Transit(*packet.transit), self._links.live
        hop, detours = None, router.detours
        if router.view.exits:
            hop, transit = self._towards_zone(packet, router, transit)
        elif current.is_leaf and not packet.path:
            hop = packet.dst if packet.dst in live else self._homes.first
            transit = transit._replace(leg=1)
        if hop is None:
            self.bounce(packet, Code.NO_ROUTE)
            return
        if router.detours > detours:
            self._context.counters["reroutes"] += 1
        self._forward(packet._replace(transit=list(transit)), hop, None)

    def _towards_zone(
        self, packet: Packet, router: Router, transit: Transit
    ) -> tuple[str | None, Transit]:
        dst, path, avoiding = packet.dst, packet.path, transit.avoiding
        if self._links.slow and avoiding != _STOPS_AVOIDING:
            hop, onward = router.towards_zone(dst, transit, path, self._quick_links(packet))
            if hop:
                return hop, onward._replace(avoiding=_HAS_AVOIDED)
        hop, onward = router.towards_zone(dst, transit, path, self._links.live)
        if hop is None and avoiding == _HAS_AVOIDED:
            # A border that it has given up may only have been slow.
            afresh, avoiding = Transit(transit.zone, len(path)), _STOPS_AVOIDING
            hop, onward = router.towards_zone(dst, afresh, path, self._links.live)
        return hop, onward._replace(avoiding=avoiding)

    def _quick_links(self, packet: Packet) -> Container[str]:
        """Only the source goes round a slow link to the destination, which may itself be slow."""
        return _Quick(self._links, packet.dst if packet.path else "")

    def _turns_back(self, packet: Packet, placement: Placement) -> bool:
        """A source always searches, since two neighbours may be unable to dial each other."""
        is_down = packet.dst in placement.contacts and packet.dst not in self._links.live
        return is_down and bool(packet.path)

    def _hand_over(self, packet: Packet) -> None:
        is_leaf = self._views.current and self._views.current.is_leaf
        if packet.dst in self._links.live and not is_leaf:
            self._forward(packet, packet.dst, None)
        else:
            self.bounce(packet, Code.OLD_ADDRESS)

    def _route_to_point(self, packet: Packet, placement: Placement, target: Segment) -> None:
        if placement.own.segment.covers(packet.start):
            self.deliver(packet)
        elif (owner := placement.router.view.owner(packet.start)) is None:
            self._step(packet, placement, target, "greedy")
        elif packet.kind in _FOR_ANY_REPLICA and owner not in self._links.live:
            # Every neighbour of the owner finds the same successor, so offers and callers meet.
            start, length = placement.contacts[owner].segment
            self._choose(packet._replace(start=(start + length) & MASK), self._views.current)
        elif owner in self._links.live:
            # An old owner has no stand-in, since its old neighbours would not know of one.
            if packet.kind not in _FOR_ANY_REPLICA or self._holds_offers(owner):
                self._forward(packet, owner, None)
        elif packet.kind == wire.LOOKUP:
            self.bounce(packet, Code.OWNER_DOWN)  # Another replica is quicker than a search.
        else:
            self._step(packet, placement, target, "greedy")

    def _holds_offers(self, name: str) -> bool:
        return bool(self._links.features(name) & Feature.FLEET)

    @property
    def has_old_neighbour(self) -> bool:
        return not all(map(self._holds_offers, self._links.live))

    def _step(
        self, packet: Packet, placement: Placement, target: Segment, routing: Routing
    ) -> None:
        router, detours = placement.router, placement.router.detours
        walk = Walk(*packet.walk) if packet.walk else None
        path = packet.path[packet.transit[1] :] if packet.transit else packet.path
        hop = None
        if self._links.slow and routing == "greedy" and len(path) < limits.DETOUR_HOPS:
            quick = self._quick_links(packet)
            hop, _ = router.next_hop(routing, packet.dst, target, path, None, quick)
        if hop is None or hop in path:  # A slow link is better than turning back.
            hop, walk = router.next_hop(routing, packet.dst, target, path, walk, self._links.live)
        if hop is None:
            self.bounce(packet, Code.NO_ROUTE)
            return
        if router.detours > detours:
            self._context.counters["reroutes"] += 1
        elif routing == "greedy" and packet.dst and packet.ttl >= limits.MIN_TTL:
            if len(placement.first_choices) >= limits.ROUTE_CACHE:
                placement.first_choices.clear()
            placement.first_choices[packet[_ADDRESS]] = hop
        self._forward(packet, hop, walk)

    def _forward(self, packet: Packet, hop: str, walk: Walk | None) -> None:
        kind, path, ttl, layout, dst, start, length, _, body, transit = packet
        if len(path) >= ttl:
            self.bounce(packet, Code.TTL_EXPIRED)
            return
        if path:
            self._context.counters["packets_relayed"] += 1
        path = [*path, self._context.name]
        features, flow = self._links.features(hop), (path[0], dst) if kind in _IN_FLOWS else None
        if kind == wire.INITIATE and not features & _FLOWS:
            with suppress(ProtocolError):  # The addressee counts a malformed body.
                body = pack(wire.decode_body(Handshake, body)[:1])
        tail = b""
        if kind == wire.BULK and features & _FLOWS and len(dst) <= limits.MAX_NAME:
            body, tail = tail, body
        fields: tuple[Any, ...] = (kind, path, ttl, layout, dst, start, length, walk or (), body)
        # A relay's assignment may lag behind, and still have a neighbour of 0.1.0.
        if transit and features & _ZONES:
            fields += (transit,)
        self._emit(hop, wire.split_header(fields) if tail else pack(fields), tail, flow)

    def _pass_back(self, reply: Reply) -> None:
        hop = reply.route.pop()
        if reply.kind == wire.BOUNCE and not self._links.features(hop) & Feature.CODES:
            with suppress(ProtocolError):  # The addressee counts a malformed body.
                bounce = wire.decode_body(Bounce, reply.body)
                if bounce.code == Code.HUNG_UP:
                    return
                reply = reply._replace(body=pack(bounce.without_code()))
        self._emit(hop, pack(reply))

    def _emit(self, hop: str, frame: bytes, tail: bytes = b"", flow: Hashable = None) -> None:
        """A frame that has grown too large on its way would make the next peer close our link."""
        if len(frame) + len(tail) > limits.MAX_PACKET:
            self._context.counters["dropped_malformed"] += 1
        elif not self._links.send(hop, frame, tail, flow):
            self._context.counters["dropped_way_back_down"] += 1

    def bounce(self, packet: Packet, code: Code, *, about: bytes = b"") -> None:
        self._context.counters[f"dropped_{code}"] += 1
        about = packet.body if packet.kind == wire.LOOKUP else about
        self.reply(packet.path, wire.BOUNCE, Bounce(packet.kind, packet.dst, code, about))

    def _hint(self, packet: Packet, code: Code) -> None:
        """It has the form of a bounce, but the packet is not dropped."""
        self.reply(packet.path, wire.BOUNCE, Bounce(packet.kind, packet.dst, code, b""))

    def _bounced(self, reply: Reply, bounce: Bounce) -> None:
        if bounce.code == Code.NO_ROUTE and bounce.dst:
            self._homes.found_no_route(reply.src)
        if bounce.kind == wire.LOOKUP:
            self._context.events.append(LookupBounced(wire.decode_body(Lookup, bounce.about)))
        else:
            self._context.events.append(Bounced(bounce.dst, bounce.code, bounce.about))

    def deliver(self, packet: Packet | Reply) -> None:
        """A bad body is its source's fault, so the link that brought it stays up."""
        try:
            in_turn = isinstance(packet, Reply) == (packet.kind >= wire.FIRST_REPLY_KIND)
            if not in_turn or packet.kind not in self._handlers:
                raise ProtocolError("an unknown kind of packet")
            self._handlers[packet.kind](packet)
        except ProtocolError:
            self._context.counters["dropped_malformed"] += 1

    def _correct_address(self, packet: Packet) -> None:
        current = self._views.current
        if current is None:
            return
        if current.is_leaf:
            # It has the address of any of its homes, and the sender tries the next upon a bounce.
            slow = self._links.slow
            if slow and packet.path and packet.path[-1] in slow and self._homes.first not in slow:
                self._hint(packet, Code.OLD_ADDRESS)
        elif current.own != (packet.layout, (packet.start, packet.length), current.own.zone):
            self.send_own_record(packet.path)

"""Moves each packet one hop, by its header and this peer's view, or says why it cannot."""

from collections.abc import Callable
from contextlib import suppress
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
from cacd_node.overlay.ring import Segment
from cacd_node.overlay.router import Routing, Transit, ttl_between
from cacd_node.wire import packet as wire
from cacd_node.wire.features import Feature
from cacd_node.wire.framing import pack
from cacd_node.wire.packet import Answer, Bounce, Lookup, Packet, Reply

# The fields of a packet that relays do not change: kind, ttl, layout, dst, start and length.
Fixed = tuple[int, int, int, str, int, int]
Header = tuple[Fixed, list[int]]  # with its first transit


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

    def header(self, kind: int, dst: str, locator: Locator, may_search: bool = True) -> Header:
        current, (layout, segment, zone) = self._views.current, locator
        assert current, "locators come from an assignment"
        if current.is_in_ring_of(zone):
            ttl, transit = ttl_between(current.own.segment, segment), []
        else:
            ttl, transit = limits.TRANSIT_TTL, list(Transit(zone))
        return (kind, ttl if may_search else limits.SHORT_TTL, layout, dst, *segment), transit

    def launch(self, header: Header, body: bytes) -> None:
        (kind, ttl, layout, dst, start, length), transit = header
        packet = Packet(kind, [], ttl, layout, dst, start, length, [], body, transit)
        self._context.soon(partial(self._route, packet))

    def source(self, packet: Packet) -> str:
        return packet.path[0] if packet.path else self._context.name

    def reply(self, path: list[str], kind: int, body: tuple[Any, ...] | bytes) -> None:
        """Answer a packet that came here by `path`. Bytes are a body that is already sealed."""
        name, packed = self._context.name, body if isinstance(body, bytes) else pack(body)
        reply = Reply(kind, way_back([*path, name])[:-1], name, packed)
        if reply.route:
            self._pass_back(reply)
        else:
            self._context.soon(lambda: self._deliver(reply))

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
            if self._views.staged:
                self._views.switch_to_layout(packet.layout)
            self._route(packet)
        elif packet.route:
            self._pass_back(packet)
        else:
            self._deliver(packet)

    def _route(self, packet: Packet) -> None:
        if packet.dst == self._context.name:
            self._deliver(packet)
            self._correct_address(packet)
            return
        current = self._views.current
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
            hop, transit = router.towards_zone(packet.dst, transit, packet.path, live)
        elif current.is_leaf and not packet.path:
            hop = packet.dst if packet.dst in live else self._homes.first
            transit = transit._replace(leg=1)
        if hop is None:
            self.bounce(packet, Code.NO_ROUTE)
            return
        if router.detours > detours:
            self._context.counters["reroutes"] += 1
        self._forward(packet._replace(transit=list(transit)), hop, None)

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
            self._deliver(packet)
        elif (owner := placement.router.view.owner(packet.start)) is None:
            self._step(packet, placement, target, "greedy")
        elif owner in self._links.live:
            self._forward(packet, owner, None)
        elif packet.kind == wire.LOOKUP:
            self.bounce(packet, Code.OWNER_DOWN)  # Another replica is quicker than a search.
        else:
            self._step(packet, placement, target, "greedy")

    def _step(
        self, packet: Packet, placement: Placement, target: Segment, routing: Routing
    ) -> None:
        router, detours = placement.router, placement.router.detours
        walk = Walk(*packet.walk) if packet.walk else None
        path = packet.path[packet.transit[1] :] if packet.transit else packet.path
        hop, walk = router.next_hop(routing, packet.dst, target, path, walk, self._links.live)
        if hop is None:
            self.bounce(packet, Code.NO_ROUTE)
            return
        if router.detours > detours:
            self._context.counters["reroutes"] += 1
        self._forward(packet, hop, walk)

    def _forward(self, packet: Packet, hop: str, walk: Walk | None) -> None:
        kind, path, ttl, layout, dst, start, length, _, body, transit = packet
        if len(path) >= ttl:
            self.bounce(packet, Code.TTL_EXPIRED)
            return
        if path:
            self._context.counters["packets_relayed"] += 1
        path = [*path, self._context.name]
        fields = (kind, path, ttl, layout, dst, start, length, walk or (), body)
        # A relay's assignment may lag behind, and still have a neighbour of 0.1.0.
        has_transit = transit and self._links.features(hop) & Feature.ZONES
        self._emit(hop, pack((*fields, transit) if has_transit else fields))

    def _pass_back(self, reply: Reply) -> None:
        hop = reply.route.pop()
        if reply.kind == wire.BOUNCE and not self._links.features(hop) & Feature.CODES:
            with suppress(ProtocolError):  # The addressee counts a malformed body.
                bounce = wire.decode_body(Bounce, reply.body)
                reply = reply._replace(body=pack(bounce.without_code()))
        self._emit(hop, pack(reply))

    def _emit(self, hop: str, frame: bytes) -> None:
        """A frame that has grown too large on its way would make the next peer close our link."""
        if len(frame) > limits.MAX_PACKET:
            self._context.counters["dropped_malformed"] += 1
        elif not self._links.send(hop, frame):
            self._context.counters["dropped_way_back_down"] += 1

    def bounce(self, packet: Packet, code: Code, *, about: bytes = b"") -> None:
        self._context.counters[f"dropped_{code}"] += 1
        about = packet.body if packet.kind == wire.LOOKUP else about
        self.reply(packet.path, wire.BOUNCE, Bounce(packet.kind, packet.dst, code, about))

    def _bounced(self, reply: Reply, bounce: Bounce) -> None:
        if bounce.code == Code.NO_ROUTE and bounce.dst:
            self._homes.found_no_route(reply.src)
        if bounce.kind == wire.LOOKUP:
            self._context.events.append(LookupBounced(wire.decode_body(Lookup, bounce.about)))
        else:
            self._context.events.append(Bounced(bounce.dst, bounce.code, bounce.about))

    def _deliver(self, packet: Packet | Reply) -> None:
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
        if current is None or current.is_leaf:
            return  # A leaf has the address of any of its homes.
        if current.own != (packet.layout, (packet.start, packet.length), current.own.zone):
            self.send_own_record(packet.path)

"""Moves each packet one hop, by its header and this peer's view, or says why it cannot."""

from collections.abc import Callable
from functools import partial
from typing import Any

from cacd_node import limits
from cacd_node.core.context import Context
from cacd_node.core.control.views import Locator, Placement, Views
from cacd_node.core.link.links import Links
from cacd_node.core.route.outages import Outages
from cacd_node.errors import ProtocolError
from cacd_node.overlay.greedy import way_back
from cacd_node.overlay.paper import Walk
from cacd_node.overlay.ring import Segment
from cacd_node.overlay.router import Routing, ttl_between
from cacd_node.wire import packet as wire
from cacd_node.wire.framing import pack
from cacd_node.wire.packet import Answer, Bounce, Packet, Reply

# The fields of a packet that relays do not change: kind, ttl, layout, dst, start and length.
Header = tuple[int, int, int, str, int, int]

_BOUNCE_COUNTERS = {
    wire.NO_ROUTE: "dropped_no_route",
    wire.TTL_EXPIRED: "dropped_ttl_expired",
    wire.MOVED: "dropped_old_address",
    wire.OWNER_DOWN: "dropped_owner_down",
    wire.NO_SESSION: "dropped_no_session",
    wire.STRANGER: "dropped_stranger",
}


class Forwarder:
    def __init__(self, context: Context, views: Views, links: Links) -> None:
        self._handlers: dict[int, Callable[[Any], None]] = {}  # by kind, for what arrives here
        self.outages = Outages(context)
        self._context = context
        self._views = views
        self._links = links
        links.on_packet = self.received

    def handle(self, kind: int, body: type, handler: Callable[[Any, Any], None]) -> None:
        self.handle_raw(kind, lambda packet: handler(packet, wire.decode_body(body, packet.body)))

    def handle_raw(self, kind: int, handler: Callable[[Any], None]) -> None:
        self._handlers[kind] = handler

    def send(self, kind: int, dst: str, locator: Locator, body: tuple[Any, ...]) -> None:
        """In the clear."""
        self.launch(self.header(kind, dst, locator), pack(body))

    def header(self, kind: int, dst: str, locator: Locator) -> Header:
        """With no `dst`, the packet goes to whoever covers the locator's first point."""
        assert self._views.current, "locators come from an assignment"
        ttl = ttl_between(self._views.current.own.segment, locator.segment)
        if dst and not self.outages.may_search(dst):
            ttl = limits.SHORT_TTL
        return kind, ttl, locator.layout, dst, *locator.segment

    def launch(self, header: Header, body: bytes) -> None:
        kind, ttl, layout, dst, start, length = header
        packet = Packet(kind, [], ttl, layout, dst, start, length, [], body)
        self._context.soon(partial(self._route, packet))

    def source(self, packet: Packet) -> str:
        return packet.path[0] if packet.path else self._context.name

    def reply(self, path: list[str], kind: int, body: tuple[Any, ...] | bytes) -> None:
        """Answer a packet that came here by `path`. Bytes are a body that is already sealed."""
        name = self._context.name
        reply = Reply(
            kind,
            way_back([*path, name])[:-1],
            name,
            body if isinstance(body, bytes) else pack(body),
        )
        if reply.route:
            self._pass_back(reply)
        else:
            self._context.soon(lambda: self._deliver(reply))

    def send_own_record(self, path: list[str]) -> None:
        """To a sender that seems to hold an old one."""
        if current := self._views.current:
            record = current.assignment.record
            self.reply(path, wire.ANSWER, Answer(self._context.name, -1, b"", record))

    def received(self, neighbour: str, frame: bytes) -> None:
        packet = wire.decode(frame)
        if isinstance(packet, Packet):
            if packet.path[-1] != neighbour:
                raise ProtocolError("a packet whose path does not end with its sender")
            self._route(packet)
        elif packet.route:
            self._pass_back(packet)
        else:
            self.outages.end(packet.src)
            self._deliver(packet)

    def _route(self, packet: Packet) -> None:
        placement = self._views.in_layout(packet.layout)
        target = Segment(packet.start, packet.length)
        if packet.dst == self._context.name:
            self._deliver(packet)
            self._correct_address(packet)
        elif placement is None:
            self._hand_over(packet)
        elif not packet.dst:
            self._route_to_point(packet, placement, target)
        elif placement.own.segment.meets(target):
            # The address says "here". After a join or a leave, the peer is usually next door.
            self._hand_over(packet)
        elif self._turns_back(packet, placement):
            self.bounce(packet, wire.NO_ROUTE)
        else:
            self._step(packet, placement, target, placement.assignment.routing)

    def _turns_back(self, packet: Packet, placement: Placement) -> bool:
        """Not at its source: two neighbours that cannot dial each other never have their link."""
        if packet.ttl >= limits.MIN_TTL or not packet.path:
            return False
        return packet.dst in placement.contacts and packet.dst not in self._links.live

    def _hand_over(self, packet: Packet) -> None:
        if packet.dst in self._links.live:
            self._forward(packet, packet.dst, None)
        else:
            self.bounce(packet, wire.MOVED)

    def _route_to_point(self, packet: Packet, placement: Placement, target: Segment) -> None:
        if placement.own.segment.covers(packet.start):
            self._deliver(packet)
        elif (owner := placement.router.view.owner(packet.start)) is None:
            self._step(packet, placement, target, "greedy")
        elif owner in self._links.live:
            self._forward(packet, owner, None)
        elif packet.kind == wire.LOOKUP:
            self.bounce(packet, wire.OWNER_DOWN)  # another replica is quicker than a search
        else:
            self._step(packet, placement, target, "greedy")

    def _step(
        self, packet: Packet, placement: Placement, target: Segment, routing: Routing
    ) -> None:
        router, detours = placement.router, placement.router.detours
        hop, walk = router.next_hop(
            routing,
            packet.dst,
            target,
            packet.path,
            Walk(*packet.walk) if packet.walk else None,
            self._links.live,
        )
        if hop is None:
            self.bounce(packet, wire.NO_ROUTE)
            return
        if router.detours > detours:
            self._context.counters["reroutes"] += 1
        self._forward(packet, hop, walk)

    def _forward(self, packet: Packet, hop: str, walk: Walk | None) -> None:
        kind, path, ttl, layout, dst, start, length, _, body = packet
        if len(path) >= ttl:
            self.bounce(packet, wire.TTL_EXPIRED)
            return
        if path:
            self._context.counters["packets_relayed"] += 1
        path = [*path, self._context.name]
        self._emit(hop, pack((kind, path, ttl, layout, dst, start, length, walk or (), body)))

    def _pass_back(self, reply: Reply) -> None:
        hop = reply.route.pop()
        self._emit(hop, pack(reply))

    def _emit(self, hop: str, frame: bytes) -> None:
        """A frame that has grown too large on its way would make the next peer close our link."""
        if len(frame) > limits.MAX_PACKET:
            self._context.counters["dropped_malformed"] += 1
        elif not self._links.send(hop, frame):
            self._context.counters["dropped_way_back_down"] += 1

    def bounce(self, packet: Packet, reason: str, *, about: bytes = b"") -> None:
        self._context.counters[_BOUNCE_COUNTERS[reason]] += 1
        about = packet.body if packet.kind == wire.LOOKUP else about
        self.reply(packet.path, wire.BOUNCE, Bounce(packet.kind, packet.dst, reason, about))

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
        if current and current.own != (packet.layout, (packet.start, packet.length)):
            self.send_own_record(packet.path)

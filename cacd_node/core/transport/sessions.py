"""Seals and opens everything that two peers send each other across relays.

A sealed body is the session's number, the nonce, and the ciphertext. The tag also covers the
header fields that relays do not change. Channels outlive sessions, so a new one costs them nothing.
"""

import struct
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from cacd_node import limits
from cacd_node.core.context import Alarm, Context
from cacd_node.core.route.directory import Directory
from cacd_node.core.route.forwarding import Forwarder, Header
from cacd_node.core.transport.handshakes import Initiation, NoiseSession, Responder
from cacd_node.errors import Code, ProtocolError
from cacd_node.trust.identity import Identity
from cacd_node.trust.noise import Forgery
from cacd_node.wire import packet as wire
from cacd_node.wire.framing import pack
from cacd_node.wire.packet import Packet, Reply

_PREFIX = struct.Struct(f">{wire.SESSION_NUMBER_BYTES}sQ")

_Handler = Callable[["Origin", Any], None]


class Origin(NamedTuple):
    """Who has sent something, for certain, and the way that it claims to have come."""

    session: NoiseSession
    path: list[str]  # empty for a reply

    @property
    def src(self) -> str:
        return self.session.peer


class NoiseSessions:
    def __init__(
        self, context: Context, identity: Identity, forwarder: Forwarder, directory: Directory
    ) -> None:
        self._static = identity.session_private_key
        self._responder = Responder(context, self._static, forwarder, directory)
        self._context = context
        self._forwarder = forwarder
        self._directory = directory
        self._outgoing: dict[str, list[NoiseSession]] = {}  # the latest, then the one before
        self._incoming: dict[bytes, NoiseSession] = {}  # by number
        self._incoming_from: dict[str, list[NoiseSession]] = {}  # oldest first
        self._sweeper = Alarm(context, self._sweep)
        self._sweeper.after(limits.SESSION_SWEEP)

    def __len__(self) -> int:
        return sum(map(len, self._outgoing.values())) + len(self._incoming) + len(self._responder)

    def handle(self, kind: int, shape: type, handler: _Handler) -> None:
        receive = self._open_reply if kind >= wire.FIRST_REPLY_KIND else self._open_packet
        self._forwarder.handle_raw(kind, partial(receive, shape, handler))

    # --- Sending

    def latest(self, dst: str) -> NoiseSession | None:
        return self._outgoing[dst][0] if dst in self._outgoing else None

    def initiation(self, dst: str, key: bytes) -> Initiation:
        return Initiation(self._context, self._static, dst, key)

    def add_outgoing(self, session: NoiseSession) -> bool:
        if is_trusted := self._is_trusted(session):
            self._outgoing[session.peer] = [session, *self._outgoing.pop(session.peer, [])[:1]]
            if len(self._outgoing) > limits.MAX_SESSIONS:
                del self._outgoing[next(iter(self._outgoing))]
        return is_trusted

    def send(self, session: NoiseSession, header: Header, body: tuple[Any, ...]) -> None:
        self._forwarder.launch(header, _seal(session, pack(header[0]), body))

    def reply(self, origin: Origin, kind: int, body: tuple[Any, ...]) -> None:
        self._forwarder.reply(origin.path, kind, _seal(origin.session, pack(kind), body))

    # --- Receiving

    def _open_packet(self, shape: type, handler: _Handler, packet: Packet) -> None:
        number = packet.body[: wire.SESSION_NUMBER_BYTES]
        session = self._incoming.get(number) or self._responder.unproven.get(number)
        if session is None:
            self._forwarder.bounce(packet, Code.NO_SESSION, about=number)
        elif session.peer != self._forwarder.source(packet):
            self._context.counters["dropped_unauthentic"] += 1
        elif (plaintext := self._open(session, _fixed_fields(packet), packet.body)) and (
            number in self._incoming or self._adopt(session)
        ):
            handler(Origin(session, packet.path), wire.decode_body(shape, plaintext))

    def _open_reply(self, shape: type, handler: _Handler, reply: Reply) -> None:
        for session in self._outgoing.get(reply.src, ()):
            if reply.body.startswith(session.number):
                if plaintext := self._open(session, pack(reply.kind), reply.body):
                    handler(Origin(session, []), wire.decode_body(shape, plaintext))
                return
        self._context.counters["dropped_no_session"] += 1

    def _open(self, session: NoiseSession, associated: bytes, body: bytes) -> bytes | None:
        if len(body) < _PREFIX.size:
            raise ProtocolError("a sealed body that is cut short")
        _, nonce = _PREFIX.unpack_from(body)
        try:
            return session.ciphers.opener.open(nonce, associated, memoryview(body)[_PREFIX.size :])
        except Forgery:
            self._context.counters["dropped_unauthentic"] += 1
            return None

    def _adopt(self, session: NoiseSession) -> bool:
        del self._responder.unproven[session.number]
        if not self._is_trusted(session):
            return False
        self._incoming[session.number] = session
        siblings = self._incoming_from.setdefault(session.peer, [])
        siblings.append(session)
        if len(siblings) > limits.SESSIONS_FROM_ONE_PEER:
            self._close_incoming(siblings[0])
        if len(self._incoming) > limits.MAX_SESSIONS:
            self._close_incoming(next(iter(self._incoming.values())))
        return True

    # --- Endings

    def record_found(self, name: str) -> None:
        """A new record ends the sessions with any key that is no longer that name's."""
        self._close(name, lambda session: not self._is_trusted(session))
        self._responder.record_found(name)

    def name_unknown(self, name: str) -> None:
        self._close(name, lambda _: True)
        self._responder.name_unknown(name)

    def review_all(self) -> None:
        for name in self._peers():
            self._close(name, lambda session: not self._is_trusted(session))

    def _is_trusted(self, session: NoiseSession) -> bool:
        return not self._directory.disowns(session.peer, session.key)

    def _sweep(self) -> None:
        self._sweeper.after(limits.SESSION_SWEEP)
        self._responder.sweep()
        expired = self._context.now - limits.REKEY_AFTER * limits.REKEY_HARD_LIMIT
        for name in self._peers():
            self._close(name, lambda session: session.born < expired)

    def _peers(self) -> list[str]:
        return list(self._outgoing | self._incoming_from)

    def _close(self, name: str, is_over: Callable[[NoiseSession], bool]) -> None:
        if kept := [each for each in self._outgoing.get(name, ()) if not is_over(each)]:
            self._outgoing[name] = kept
        else:
            self._outgoing.pop(name, None)
        for session in list(filter(is_over, self._incoming_from.get(name, ()))):
            self._close_incoming(session)

    def _close_incoming(self, session: NoiseSession) -> None:
        del self._incoming[session.number]
        self._incoming_from[session.peer].remove(session)
        if not self._incoming_from[session.peer]:
            del self._incoming_from[session.peer]


def _fixed_fields(packet: Packet) -> bytes:
    """The source is left out only because the session itself names it."""
    return pack((packet.kind, packet.ttl, packet.layout, packet.dst, packet.start, packet.length))


def _seal(session: NoiseSession, associated: bytes, body: tuple[Any, ...]) -> bytes:
    sealer = session.ciphers.sealer
    return _PREFIX.pack(session.number, sealer.nonce) + sealer.seal(associated, pack(body))

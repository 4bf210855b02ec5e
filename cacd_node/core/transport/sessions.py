"""Seals and opens everything that two peers say to each other across relays.

A sealed body is the session's number, the nonce, and the ciphertext. The tag also covers the
header fields that relays do not change. Channels outlive sessions, so a new one costs them nothing.
"""

import struct
from collections.abc import Callable
from functools import partial
from math import inf
from typing import Any, NamedTuple

from cacd_node import limits
from cacd_node.core.context import Alarm, Context
from cacd_node.core.control.views import Locator
from cacd_node.core.route.directory import Directory
from cacd_node.core.route.forwarding import Forwarder
from cacd_node.core.transport.handshakes import Handshakes, NoiseSession
from cacd_node.errors import ProtocolError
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
        self,
        context: Context,
        identity: Identity,
        forwarder: Forwarder,
        directory: Directory,
        on_established: Callable[[str], None],
    ) -> None:
        self.handshakes = Handshakes(context, identity, forwarder, directory, self._initiated)
        self._context = context
        self._forwarder = forwarder
        self._directory = directory
        self._on_established = on_established
        self._outgoing: dict[str, list[NoiseSession]] = {}  # the latest, then the one before
        self._incoming: dict[bytes, NoiseSession] = {}  # by number
        self._incoming_from: dict[str, list[NoiseSession]] = {}  # oldest first
        self._sweeper = Alarm(context, self._sweep)
        self._sweeper.after(limits.SESSION_SWEEP)

    def __len__(self) -> int:
        return sum(map(len, self._outgoing.values())) + len(self._incoming) + len(self.handshakes)

    def handle(self, kind: int, shape: type, handler: _Handler) -> None:
        receive = self._open_reply if kind >= wire.FIRST_REPLY_KIND else self._open_packet
        self._forwarder.handle_raw(kind, partial(receive, shape, handler))

    # --- Sending

    def secure(self, dst: str, locator: Locator) -> NoiseSession | None:
        """The session to send on. If a new one is needed, or soon will be, a handshake starts."""
        key = self._directory.session_key(dst)
        if key is None:
            return None
        session = self._outgoing[dst][0] if dst in self._outgoing else None
        wear = self._wear(session) if session and session.key == key else inf
        if wear >= 1:
            self.handshakes.initiate(dst, key, locator)
        return session if wear < limits.REKEY_HARD_LIMIT else None

    def send(
        self, session: NoiseSession, kind: int, locator: Locator, body: tuple[Any, ...]
    ) -> None:
        header = self._forwarder.header(kind, session.peer, locator)
        self._forwarder.launch(header, _seal(session, pack(header), body))

    def reply(self, origin: Origin, kind: int, body: tuple[Any, ...]) -> None:
        self._forwarder.reply(origin.path, kind, _seal(origin.session, pack(kind), body))

    def doubted(self, dst: str, number: bytes) -> None:
        """Anybody can say that `dst` has forgotten a session, so it stays until there is a new."""
        sessions = self._outgoing.get(dst)
        if sessions and sessions[0].number == number and (locator := self._directory.locate(dst)):
            self.handshakes.initiate(dst, sessions[0].key, locator)

    def _wear(self, session: NoiseSession) -> float:
        """At 1 it is time for new keys."""
        age = (self._context.now - session.born) / limits.REKEY_AFTER
        return max(age, session.ciphers.sealer.nonce / limits.REKEY_PACKETS)

    def _initiated(self, session: NoiseSession) -> None:
        if self._is_trusted(session):
            self._outgoing[session.peer] = [session, *self._outgoing.pop(session.peer, [])[:1]]
            if len(self._outgoing) > limits.MAX_SESSIONS:
                del self._outgoing[next(iter(self._outgoing))]
            self._on_established(session.peer)

    # --- Receiving

    def _open_packet(self, shape: type, handler: _Handler, packet: Packet) -> None:
        number = packet.body[: wire.SESSION_NUMBER_BYTES]
        session = self._incoming.get(number) or self.handshakes.unproven(number)
        if session is None:
            self._forwarder.bounce(packet, wire.NO_SESSION, about=number)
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
        self.handshakes.proven(session)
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

    def review(self, name: str) -> None:
        """There is news of `name`: close the sessions with any key that is no longer its own."""
        self._close(name, lambda session: not self._is_trusted(session))

    def close(self, name: str) -> None:
        self._close(name, lambda _: True)

    def review_all(self) -> None:
        for name in self._peers():
            self.review(name)

    def _is_trusted(self, session: NoiseSession) -> bool:
        return not self._directory.disowns(session.peer, session.key)

    def _sweep(self) -> None:
        self._sweeper.after(limits.SESSION_SWEEP)
        self.handshakes.sweep()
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

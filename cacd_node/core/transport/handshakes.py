"""Makes sessions: a Noise handshake between the keys in two peers' directory records."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf

from cacd_node import limits
from cacd_node.core.context import Context
from cacd_node.core.control.views import Locator
from cacd_node.core.route.directory import Directory
from cacd_node.core.route.forwarding import Forwarder
from cacd_node.errors import ProtocolError
from cacd_node.trust import noise
from cacd_node.trust.identity import Identity
from cacd_node.wire import packet as wire
from cacd_node.wire.framing import pack
from cacd_node.wire.names import is_name
from cacd_node.wire.packet import Handshake, Packet, Reply


@dataclass(slots=True, eq=False)
class NoiseSession:
    """Its initiator sends packets on it, and its responder sends replies."""

    number: bytes  # chosen by the responder
    peer: str
    key: bytes  # the peer's static one
    ciphers: noise.Ciphers
    born: float


@dataclass(slots=True)
class _Attempt:
    initiator: noise.Initiator
    key: bytes
    born: float
    sent_at: float = -inf


class Handshakes:
    """Keeps no timer for retries: whoever needs the session asks again, at its own pace."""

    def __init__(
        self,
        context: Context,
        identity: Identity,
        forwarder: Forwarder,
        directory: Directory,
        on_initiated: Callable[[NoiseSession], None],
    ) -> None:
        self._context = context
        self._static = identity.session_private_key
        self._forwarder = forwarder
        self._directory = directory
        self._on_initiated = on_initiated
        self._attempts: dict[str, _Attempt] = {}  # at most one for each channel and probe
        self._unidentified: dict[str, tuple[Packet, Handshake]] = {}  # until the lookup ends
        # A first message can be replayed, so these stay apart until a packet proves them.
        self._unproven: dict[bytes, NoiseSession] = {}  # by number
        self._responses: dict[
            tuple[str, bytes], tuple[NoiseSession, bytes]
        ] = {}  # by first message
        forwarder.handle(wire.INITIATE, Handshake, self._respond)
        forwarder.handle(wire.RESPOND, Handshake, self._finish)

    def __len__(self) -> int:
        return len(self._attempts) + len(self._responses)

    # --- As the initiator

    def initiate(self, dst: str, key: bytes, locator: Locator) -> None:
        """A retry repeats the same message, so that a slow response still counts."""
        now, attempt = self._context.now, self._attempts.get(dst)
        if attempt is None or attempt.key != key:
            prologue, entropy = _prologue(self._context.name, dst), self._entropy()
            try:
                initiator = noise.Initiator(prologue, self._static, key, entropy)
            except noise.Forgery:  # it joined with a key that is none
                self._context.counters["dropped_unauthentic"] += 1
                return
            attempt = self._attempts[dst] = _Attempt(initiator, key, now)
        if now - attempt.sent_at >= self._context.patience(limits.MIN_RETRANSMIT) / 2:
            attempt.sent_at = now
            self._forwarder.send(wire.INITIATE, dst, locator, Handshake(attempt.initiator.message))

    def hurry(self, dst: str) -> None:
        """The last message went to an old address."""
        if attempt := self._attempts.get(dst):
            attempt.sent_at = -inf

    def _finish(self, reply: Reply, response: Handshake) -> None:
        attempt = self._attempts.get(reply.src)
        if attempt is None:
            return
        try:
            number, ciphers = attempt.initiator.finish(response.message)
        except noise.Forgery:
            self._context.counters["dropped_unauthentic"] += 1
            return
        if len(number) != wire.SESSION_NUMBER_BYTES:
            raise ProtocolError("a malformed session number")
        del self._attempts[reply.src]
        self._context.counters["handshakes"] += 1
        self._on_initiated(NoiseSession(number, reply.src, attempt.key, ciphers, self._context.now))

    # --- As the responder

    def unproven(self, number: bytes) -> NoiseSession | None:
        return self._unproven.get(number)

    def proven(self, session: NoiseSession) -> None:
        del self._unproven[session.number]

    def found(self, name: str) -> None:
        if waiting := self._unidentified.pop(name, None):
            self._respond(*waiting)

    def unknown(self, name: str) -> None:
        if waiting := self._unidentified.pop(name, None):
            self._forwarder.bounce(waiting[0], wire.STRANGER)

    def _respond(self, packet: Packet, first: Handshake) -> None:
        src = self._forwarder.source(packet)
        if not (packet.dst and is_name(src) and len(first.message) <= limits.MAX_HANDSHAKE):
            raise ProtocolError("a malformed handshake")
        try:
            answered = self._responses.get((src, first.message)) or self._answer(src, first.message)
        except noise.Forgery:
            answered = None
            self._context.counters["dropped_unauthentic"] += 1
            self._forwarder.send_own_record(packet.path)  # it may be for our name's former key
        if answered:
            self._forwarder.reply(packet.path, wire.RESPOND, Handshake(answered[1]))
            return
        # Perhaps its name has passed to a key that we have not heard of.
        self._unidentified[src] = (packet, first)
        if len(self._unidentified) > limits.MAX_UNPROVEN_SESSIONS:
            del self._unidentified[next(iter(self._unidentified))]
        self._directory.refresh(src)

    def _answer(self, src: str, message: bytes) -> tuple[NoiseSession, bytes] | None:
        key = self._directory.session_key(src)
        if key is None:
            return None
        number = self._context.rng.randbytes(wire.SESSION_NUMBER_BYTES)
        prologue, entropy = _prologue(src, self._context.name), self._entropy()
        response, ciphers = noise.respond(prologue, self._static, key, entropy, message, number)
        if len(self._responses) >= limits.MAX_UNPROVEN_SESSIONS:
            self._forget_response(next(iter(self._responses)))
        session = self._unproven[number] = NoiseSession(
            number, src, key, ciphers, self._context.now
        )
        self._responses[src, message] = (session, response)
        return session, response

    # --- Both

    def sweep(self) -> None:
        expired = self._context.now - limits.HANDSHAKE_LIFETIME
        self._attempts = {dst: it for dst, it in self._attempts.items() if it.born > expired}
        for first, (session, _) in list(self._responses.items()):
            if session.born <= expired:
                self._forget_response(first)

    def _forget_response(self, first: tuple[str, bytes]) -> None:
        self._unproven.pop(self._responses.pop(first)[0].number, None)

    def _entropy(self) -> bytes:
        return self._context.rng.randbytes(noise.KEY_BYTES)


def _prologue(initiator: str, responder: str) -> bytes:
    return pack(("cacd session 1", initiator, responder))

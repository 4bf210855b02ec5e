"""A peer's side of the control connection, and nothing else of a peer.

It joins, pulses as a real peer does, takes assignments, and passes every survey. It dials nobody,
checks no signature, and reports a link as up if the neighbour is one of the `alive`.
"""

from collections.abc import Callable, Sequence
from functools import cache
from hashlib import sha256
from math import inf
from random import Random
from typing import Any

import msgpack

from cacd_node.trust.certificates import SIGNATURE_BYTES, TrustAnchor, join_challenge
from cacd_node.trust.identity import Identity
from cacd_node.wire import control
from cacd_node.wire.differences import whole
from cacd_node.wire.features import ALL_FEATURES
from cacd_node.wire.framing import pack

ROUND_TRIP = 0.0003
_rng = Random(0)
_fingerprint_of = cache(lambda certificate: TrustAnchor(certificate).fingerprint)


class StandIn:
    def __init__(
        self,
        name: str,
        alive: dict[str, "StandIn"],
        popular: Sequence[str],
        send: Callable[[bytes], object],
    ) -> None:
        """It reports traffic to the `popular`, by Zipf's law."""
        self._popular = popular
        self.name = name
        self.neighbours: list[str] = []
        self.is_placed = self.is_welcome = False
        self._alive, alive[name] = alive, self
        self._is_whole = True  # All its neighbours are alive.
        self._send = send
        self._last = b""
        self._staged: list[str] = []
        self._pause, self._pauses_until, self._reported_at = 0.0, -inf, -inf

    def received(self, frame: bytes, now: float) -> None:
        message = msgpack.unpackb(frame)
        match message["type"]:
            case "greeting":
                self._send(self._join(message["authority"], message["nonce"]).encode())
            case "welcome":
                self.is_welcome, self._pauses_until = True, -inf
                self.tick(now)
            case "assign":
                self.neighbours, self.is_placed = self._read(message)[1], True
                self._look_around()
            case "stage":
                epoch, self._staged = self._read(message)
                self._send(control.Staged(epoch=epoch).encode())
            case "switch":
                self.neighbours = self._staged
                self._look_around()
            case "measure":
                address, number = message["candidates"][0], message["number"]
                self._send(
                    control.Measured(number=number, address=address, round_trip=ROUND_TRIP).encode()
                )
            case "beat":
                self._pause = message["pause"]
                was_paused, self._pauses_until = now < self._pauses_until, now + self._pause
                if was_paused:
                    self.tick(now)

    def stop(self) -> None:
        self.is_welcome = False
        del self._alive[self.name]
        for neighbour in filter(None, map(self._alive.get, self.neighbours)):
            neighbour._look_around()

    def _look_around(self) -> None:
        self._is_whole = all(map(self._alive.__contains__, self.neighbours))

    def tick(self, now: float) -> bool:
        """Returns whether it has pulsed."""
        if (now < self._pauses_until and self._is_whole) or not self.is_welcome:
            return False
        linked = [name for name in self.neighbours if name in self._alive]
        self._pauses_until, self._is_whole = -inf, len(linked) == len(self.neighbours)
        self._send(pack({"type": "pulse", "linked": linked, "round_trip": ROUND_TRIP}))
        if now >= self._reported_at + self._pause:
            self._reported_at = now if now < inf else -inf
            ranks = (int(len(self._popular) ** _rng.random()) for _ in range(3))
            self._send(pack({"type": "report", "sent": {self._popular[it - 1]: 2 for it in ranks}}))
        return True

    def stagger(self, now: float) -> float:
        """As if it had connected at some random time. Returns what is left of its pause."""
        self._pauses_until = now + self._pause * _rng.random()
        return self._pauses_until - now

    def _join(self, authority: bytes, nonce: bytes) -> control.Join:
        identity = identity_of(self.name)
        private_key, session_key = identity.private_key, identity.session_key
        challenge = join_challenge(_fingerprint_of(authority), nonce, session_key)
        return control.Join(
            name=self.name,
            any_suffix=False,
            key=private_key.public_key().public_bytes_raw(),
            session_key=session_key,
            proof=private_key.sign(challenge),
            secret=b"",
            certificate=b"",
            incarnation=1,
            ephemeral=False,
            host=None,
            port=7000,
            features=ALL_FEATURES,
        )

    def _read(self, message: dict[str, Any]) -> tuple[int, list[str]]:
        body = message["assignment"][SIGNATURE_BYTES:]
        self._last = whole(body, self._last) if message["is_difference"] else body
        fields = msgpack.unpackb(self._last)
        return fields["epoch"], [each["name"] for each in fields["neighbours"]]


def identity_of(name: str) -> Identity:
    return Identity(sha256(name.encode()).digest())

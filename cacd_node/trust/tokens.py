"""Join tokens. One string admits a peer, and tells it which authority to trust."""

import base64
import zlib
from dataclasses import dataclass, field
from typing import Self

from cacd_node.errors import InvalidArgument

SECRET_BYTES = 19
_PIN_BYTES = 32
_PREFIX = "cacd1-"


@dataclass(frozen=True)
class Token:
    pin: bytes  # the authority's fingerprint
    secret: bytes = field(repr=False)

    @classmethod
    def parse(cls, text: str) -> Self:
        """The errors never repeat the text, because they reach logs."""
        text = text.strip()
        if not text.startswith(_PREFIX):
            raise InvalidArgument(f"a token starts with {_PREFIX}; get one with: cacd token create")
        try:
            raw = base64.b32decode(text.removeprefix(_PREFIX), casefold=True)
        except ValueError:
            raw = b""
        token = cls(raw[:_PIN_BYTES], raw[_PIN_BYTES : _PIN_BYTES + SECRET_BYTES])
        if len(token.secret) != SECRET_BYTES or token.encode() != text.lower():
            raise InvalidArgument("the token is cut short or mistyped; copy it again")
        return token

    def encode(self) -> str:
        # The checksum tells a typing error from a coordinator that is not the pinned one.
        raw = self.pin + self.secret
        return _PREFIX + base64.b32encode(raw + zlib.crc32(raw).to_bytes(4)).decode().lower()

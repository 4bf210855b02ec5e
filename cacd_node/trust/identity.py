"""A key, and what an authority has said about it."""

from dataclasses import dataclass, field

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

SEED_BYTES = 32


@dataclass(frozen=True)
class Identity:
    """`authority` is set once it is pinned; `name` and `certificate` once it admits the peer."""

    seed: bytes = field(repr=False)
    name: str = ""
    certificate: bytes = b""
    authority: bytes = b""

    @property
    def private_key(self) -> Ed25519PrivateKey:
        return Ed25519PrivateKey.from_private_bytes(self.seed)

    @property
    def public_key(self) -> bytes:
        return self.private_key.public_key().public_bytes_raw()

    @property
    def session_private_key(self) -> X25519PrivateKey:
        """End-to-end sessions have their own key, so that no key both signs and exchanges."""
        derivation = HKDF(SHA256(), length=32, salt=None, info=b"cacd session key 1")
        return X25519PrivateKey.from_private_bytes(derivation.derive(self.seed))

    @property
    def session_key(self) -> bytes:
        return self.session_private_key.public_key().public_bytes_raw()

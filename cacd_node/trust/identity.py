"""A key, and what an authority has said about it."""

from dataclasses import dataclass, field

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

SEED_BYTES = 32


@dataclass(frozen=True)
class Identity:
    """Only the seed is set until the peer is first admitted."""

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

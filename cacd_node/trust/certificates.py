"""The authority as peers know it: its certificate, and what can be checked against that."""

from datetime import datetime
from functools import cache
from hashlib import sha256
from typing import NamedTuple, TypeVar

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from pydantic import TypeAdapter

from cacd_node import limits
from cacd_node.errors import ProtocolError
from cacd_node.wire.documents import Document
from cacd_node.wire.framing import unpack
from cacd_node.wire.model import validate

# No peer can have this name, because of the space.
COORDINATOR_NAME = "cacd coordinator"
SIGNATURE_BYTES = 64

_Document = TypeVar("_Document", bound=Document)


class Holder(NamedTuple):
    name: str
    key: bytes


def holder_of(certificate: bytes) -> Holder:
    """Whom a certificate names. This does not check who signed it."""
    return _holder(_parse(certificate))


def expiry_of(certificate: bytes) -> datetime:
    return _parse(certificate).not_valid_after_utc


def fingerprint(key: bytes) -> bytes:
    return sha256(key).digest()


def shown(fingerprint: bytes) -> str:
    """The first half, for people to compare. That is plenty against a second preimage."""
    return fingerprint[:16].hex("-", 4)


def is_signed(key: bytes, signature: bytes, message: bytes) -> bool:
    try:
        Ed25519PublicKey.from_public_bytes(key).verify(signature, message)
    except (InvalidSignature, ValueError):
        return False
    return True


def join_challenge(authority_fingerprint: bytes, nonce: bytes, session_key: bytes) -> bytes:
    """What a peer signs to join. It names the authority, so another one cannot pass it on."""
    return b"cacd join 1" + authority_fingerprint + session_key + nonce


class TrustAnchor:
    """The authority's certificate. Its key is what is pinned, so the certificate can be renewed."""

    def __init__(self, certificate: bytes) -> None:
        self.certificate = certificate
        self._parsed = _parse(certificate)
        self._key = _holder(self._parsed).key
        self.fingerprint = fingerprint(self._key)

    def issued(self, certificate: bytes, name: str) -> bool:
        """Whether the authority issued `certificate`, and to `name`."""
        try:
            parsed = _parse(certificate)
            parsed.verify_directly_issued_by(self._parsed)
            return _holder(parsed).name == name
        except (InvalidSignature, ProtocolError, TypeError, ValueError):
            return False

    def vouches_for(self, certificate: bytes, holder: Holder, moment: datetime) -> bool:
        if not self.issued(certificate, holder.name):
            return False
        return holder_of(certificate) == holder and moment < expiry_of(certificate)

    def open(self, kind: type[_Document], signed: bytes) -> _Document:
        if not is_signed_by(self._key, kind, signed):
            raise ProtocolError(f"the authority did not sign this {kind.__name__.lower()}")
        return unverified(kind, signed)


def sign(key: Ed25519PrivateKey, document: Document) -> bytes:
    return sign_packed(key, type(document), document.encode())


def sign_packed(key: Ed25519PrivateKey, kind: type[Document], body: bytes) -> bytes:
    return key.sign(kind.PURPOSE + body) + body


def is_signed_by(key: bytes, kind: type[Document], signed: bytes) -> bool:
    return is_signed(key, signed[:SIGNATURE_BYTES], kind.PURPOSE + signed[SIGNATURE_BYTES:])


def unverified(kind: type[_Document], signed: bytes) -> _Document:
    fields = unpack(signed[SIGNATURE_BYTES:], limits.MAX_CONTROL_ITEMS)
    document: _Document = validate(_adapter(kind), fields)
    return document


_adapter = cache(TypeAdapter)


def _parse(certificate: bytes) -> x509.Certificate:
    try:
        return x509.load_der_x509_certificate(certificate)
    except (ValueError, x509.InvalidVersion):
        raise ProtocolError("not a certificate") from None


def _holder(certificate: x509.Certificate) -> Holder:
    try:
        (name,) = certificate.subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)
        key = certificate.public_key()
    except (TypeError, ValueError, UnsupportedAlgorithm):
        raise ProtocolError("a certificate without one name and a key") from None
    if not isinstance(key, Ed25519PublicKey):
        raise ProtocolError("a certificate whose key is not Ed25519")
    return Holder(str(name.value), key.public_bytes_raw())

"""The overlay's certificate authority. One Ed25519 key issues certificates and signs documents."""

from datetime import UTC, date, datetime, timedelta
from hashlib import sha256
from typing import Self

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import ExtendedKeyUsageOID

from cacd_bootstrap import limits
from cacd_node.trust.certificates import TrustAnchor, expiry_of, fingerprint, sign, sign_packed
from cacd_node.trust.identity import Identity
from cacd_node.wire.documents import Document

# No peer can have this name, because of the space.
_AUTHORITY_NAME = "cacd authority"
_CLIENT_AND_SERVER = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]


class Authority:
    """Deterministic: the same seed, arguments and date give the same bytes."""

    def __init__(self, seed: bytes, certificate: bytes) -> None:
        self.seed = seed
        self.certificate = certificate
        self.anchor = TrustAnchor(certificate)
        self.fingerprint = self.anchor.fingerprint
        self._key = Ed25519PrivateKey.from_private_bytes(seed)
        if fingerprint(self._key.public_key().public_bytes_raw()) != self.fingerprint:
            raise ValueError("the authority's key does not match its certificate")

    @classmethod
    def create(cls, seed: bytes, today: date) -> Self:
        key = Ed25519PrivateKey.from_private_bytes(seed)
        draft = _draft(_AUTHORITY_NAME, key.public_key(), today, issues=True)
        return cls(seed, _signed(draft, key))

    def is_ageing(self, wall: datetime) -> bool:
        return expiry_of(self.certificate) - wall < timedelta(limits.AUTHORITY_DAYS / 2)

    def issue(self, name: str, key: bytes, today: date) -> bytes:
        """A certificate, as DER, for either end of a TLS connection."""
        draft = _draft(name, Ed25519PublicKey.from_public_bytes(key), today, issues=False)
        draft = draft.add_extension(x509.ExtendedKeyUsage(_CLIENT_AND_SERVER), critical=False)
        return _signed(draft, self._key)

    def identity(self, name: str, seed: bytes, today: date) -> Identity:
        """The key made from `seed`, certified under `name`."""
        certificate = self.issue(name, Identity(seed).public_key, today)
        return Identity(seed, name, certificate, self.certificate)

    def sign(self, document: Document) -> bytes:
        return sign(self._key, document)

    def sign_packed(self, kind: type[Document], body: bytes) -> bytes:
        """Building and checking a model would cost several times as much as the signature."""
        return sign_packed(self._key, kind, body)


def _draft(
    name: str, key: Ed25519PublicKey, today: date, *, issues: bool
) -> x509.CertificateBuilder:
    """Python 3.13 verifies strictly: it wants key identifiers, and key usage on the authority."""
    midnight = datetime(today.year, today.month, today.day, tzinfo=UTC)
    serial = sha256(f"{name} {midnight.date()} ".encode() + key.public_bytes_raw()).digest()[:16]
    usage = x509.KeyUsage(
        digital_signature=True,
        key_cert_sign=issues,
        crl_sign=issues,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder()
        .subject_name(_common_name(name))
        .public_key(key)
        .serial_number(int.from_bytes(serial))
        .not_valid_before(midnight - timedelta(limits.CERTIFICATE_BACKDATE_DAYS))
        .not_valid_after(
            midnight + timedelta(limits.AUTHORITY_DAYS if issues else limits.CERTIFICATE_DAYS)
        )
        .add_extension(x509.BasicConstraints(issues, 0 if issues else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), critical=False)
    )


def _signed(draft: x509.CertificateBuilder, key: Ed25519PrivateKey) -> bytes:
    identifier = x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key())
    draft = draft.issuer_name(_common_name(_AUTHORITY_NAME))
    draft = draft.add_extension(identifier, critical=False)
    return draft.sign(key, algorithm=None).public_bytes(Encoding.DER)


def _common_name(name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])

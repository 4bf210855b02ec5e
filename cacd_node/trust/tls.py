"""TLS 1.3 contexts. Certificates name peers, not hosts, so the core checks the names."""

import os
import ssl
import tempfile
from contextlib import suppress
from pathlib import Path

from cryptography.hazmat.primitives import serialization

from cacd_node.trust.identity import Identity


def link_context(identity: Identity, *, server: bool) -> ssl.SSLContext:
    """Mutual TLS between holders of the authority's certificates."""
    context = _context(server=server)
    context.verify_mode = ssl.CERT_REQUIRED
    context.load_verify_locations(cadata=identity.authority)
    # Given no chain, OpenSSL builds and verifies this same one again at every handshake.
    _load_identity(context, identity, identity.authority)
    return context


def coordinator_context(identity: Identity) -> ssl.SSLContext:
    """A newcomer has no certificate yet, so peers prove their keys inside the connection."""
    context = _context(server=True)
    _load_identity(context, identity)
    return context


def joining_context() -> ssl.SSLContext:
    """A newcomer has only the authority's fingerprint, which OpenSSL cannot verify against.

    The handshake still proves that the server holds its certificate's key, and the core checks
    that certificate against the pin before it sends a byte.
    """
    context = _context(server=False)
    context.verify_mode = ssl.CERT_NONE
    return context


def _context(*, server: bool) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname = False
    if server:
        context.num_tickets = 0  # no client resumes a session
    elif ssl.OPENSSL_VERSION_INFO < (3, 5):
        # Some hosts put P-384 first, which makes a handshake cost six times as much. From 3.5 on
        # the default is a post-quantum hybrid, which this call cannot name and would turn off.
        with suppress(ssl.SSLError, ValueError):
            context.set_ecdh_curve("X25519")
    return context


def _load_identity(context: ssl.SSLContext, identity: Identity, *issuers: bytes) -> None:
    """The ssl module loads keys from files alone; where possible, that file is in memory."""
    pem = "".join(map(ssl.DER_cert_to_PEM_cert, (identity.certificate, *issuers))).encode()
    pem += identity.private_key.private_bytes(
        serialization.Encoding.PEM,
        serialization.PrivateFormat.PKCS8,
        serialization.NoEncryption(),
    )
    if hasattr(os, "memfd_create") and Path("/proc/self/fd").is_dir():
        with os.fdopen(os.memfd_create("cacd-key"), "wb", buffering=0) as in_memory:
            in_memory.write(pem)
            context.load_cert_chain(f"/proc/self/fd/{in_memory.fileno()}")
    else:
        with tempfile.NamedTemporaryFile(buffering=0) as private_file:
            private_file.write(pem)
            context.load_cert_chain(private_file.name)

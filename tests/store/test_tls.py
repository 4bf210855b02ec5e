"""An etcd that asks for client certificates."""

from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from types import SimpleNamespace

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from cacd_node.errors import CacdError
from tests.coordinator.process import Daemon
from tests.store.etcd import Etcd
from tests.store.opening import contents


def certify(folder, name, issuer=None):
    """Writes NAME.crt and NAME.key. With no issuer it is an authority."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    subject = x509.Name.from_rfc4514_string(f"CN={name}")
    issuer_name, issuer_key = issuer or (subject, key)
    life = now - timedelta(days=1), now + timedelta(days=1)
    certificate = (
        x509.CertificateBuilder(
            issuer_name, subject, key.public_key(), x509.random_serial_number(), *life
        )
        .add_extension(x509.BasicConstraints(issuer is None, None), critical=True)
        .add_extension(
            x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))]), critical=False
        )
        .sign(issuer_key, SHA256())
    )
    (folder / f"{name}.crt").write_bytes(certificate.public_bytes(Encoding.PEM))
    private = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    (folder / f"{name}.key").write_bytes(private)
    return subject, key


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tls")
    authority = certify(folder, "ca")
    certify(folder, "server", authority)
    certify(folder, "client", authority)
    certify(folder, "stranger", certify(folder, "other"))
    flags = [
        "--client-cert-auth",
        f"--trusted-ca-file={folder}/ca.crt",
        f"--cert-file={folder}/server.crt",
        f"--key-file={folder}/server.key",
    ]
    query = f"ca={folder}/ca.crt&cert={folder}/client.crt&key={folder}/client.key"
    with ExitStack() as stack:
        yield SimpleNamespace(etcd=Etcd(stack, folder, flags=flags, tls=query), folder=folder)


def test_a_coordinator_keeps_its_state_there(secured, stack, tmp_path):
    url = secured.etcd.url()
    daemon = Daemon(stack, tmp_path / "coordinator", "--store", url, "--open")
    assert daemon.join("alice").assignment().epoch == 1
    assert "place/alice" in contents(url)
    assert daemon.stop() == 0


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda url: url.partition("&ca=")[0], "give ca=|HTTP request to an HTTPS server"),
        (lambda url: url.partition("&cert=")[0], "check cert= and key="),
        (lambda url: url.replace("/client.", "/stranger."), "check cert= and key="),
        (lambda url: url.replace("/ca.crt", "/other.crt"), "not trusted"),
        (lambda url: url.replace("127.0.0.1", "localhost"), "not trusted: Hostname mismatch"),
        (lambda url: url.replace("/ca.crt", "/absent"), "cannot use ca=.*no such file"),
        (lambda url: url.replace("/client.key", "/stranger.key"), "cannot use cert=.*mismatch"),
    ],
)
def test_wrong_credentials_are_explained(secured, spoil, cause):
    with pytest.raises(CacdError, match=cause):
        contents(spoil(secured.etcd.url()))

"""Who gets a link, over real TLS. The test plays bob, whom the plan makes alice's neighbour."""

import asyncio
import errno
import json
import socket
import ssl
import threading
from base64 import b64decode
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest

from cacd_bootstrap.core.authority import Authority
from cacd_bootstrap.runtime import server
from cacd_node.process.folder import StateFolder
from cacd_node.trust.certificates import COORDINATOR_NAME, expiry_of
from cacd_node.trust.tls import joining_context, link_context
from cacd_node.wire import control
from cacd_node.wire.framing import LENGTH
from cacd_node.wire.model import decode
from cacd_node.wire.names import Address
from tests.coordinator.process import PATIENCE
from tests.peer.cluster import until
from tests.security.rig import embedded_coordinator, identity_of, revoke


class Scene:
    def __init__(self, cluster, authority, alice, listener):
        self.cluster, self.authority, self.alice = cluster, authority, alice
        self._listener = listener

    def identity(self, name="bob", seed="bob", days_ago=0, authority=None):
        day = datetime.now(UTC) - timedelta(days_ago)
        identity = (authority or self.authority).identity(name, identity_of(seed).seed, day)
        return replace(identity, authority=self.authority.certificate)

    async def admit(self, name, listener):
        def join():
            port = listener.getsockname()[1]
            self.cluster.coordinator.join(name, port=port).assignment()

        await asyncio.to_thread(join)

    async def link(self):
        links = {link["peer"]: link for link in (await self.alice.status())["links"]}
        return links.get("bob")

    async def dial(self, context):
        address = Address.parse((await self.alice.status())["listen"], 0)
        return await asyncio.to_thread(
            lambda: _greet(socket.create_connection(address, PATIENCE), context, False)
        )

    async def answer(self, context):
        return await asyncio.to_thread(lambda: _greet(self._listener.accept()[0], context, True))


def _greet(raw, context, server_side):
    """Alice's certificate if she answers a Hello with hers, which makes the connection a link."""
    raw.settimeout(PATIENCE)
    hello = control.Hello(incarnation=1, revocations=0, serial=0).encode()
    with (
        suppress(ssl.SSLError, ConnectionError),
        raw,
        context.wrap_socket(raw, server_side=server_side) as tls,
        tls.makefile("rb") as reader,
    ):
        tls.sendall(LENGTH.pack(len(hello)) + hello)
        while header := reader.read(LENGTH.size):
            if decode(control.ON_LINK, reader.read(*LENGTH.unpack(header))).type == "hello":
                return tls.getpeercert(binary_form=True)
    return None


@pytest.fixture
async def scene(bare_cluster):
    async with embedded_coordinator(bare_cluster) as authority:
        with socket.create_server(("127.0.0.1", 0)) as listener:
            listener.settimeout(PATIENCE)
            alice = await bare_cluster.node("alice")
            scene = Scene(bare_cluster, authority, alice, listener)
            await scene.admit("bob", listener)
            await until(scene.link)
            yield scene
            await bare_cluster.stop(alice)


def foreign():
    return Authority.create(bytes(32), datetime.now(UTC))


async def test_only_a_valid_certificate_of_its_own_gets_a_link_by_dialling(scene):
    assert not await scene.dial(joining_context())  # it has no certificate
    for identity in [
        scene.identity(authority=foreign()),
        scene.identity(days_ago=40),
        scene.identity(seed="another key"),
        scene.identity(name="alice"),
        scene.identity(name=COORDINATOR_NAME),
    ]:
        assert not await scene.dial(link_context(identity, server=False)), identity.name
    counters = (await scene.alice.status())["counters"]
    assert (counters["refused_handshakes"], counters["protocol_errors"]) == (3, 2)
    genuine = link_context(scene.identity(), server=False)
    assert await scene.dial(genuine)

    await revoke(scene.cluster, "bob")
    await scene.cluster.settled(scene.alice)
    assert not await scene.dial(genuine)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"authority": foreign()}, "TLS: "),
        ({"days_ago": 40}, "expired"),
        ({"name": "carol", "seed": "carol"}, "carol answers at its address"),
        ({"seed": "another key"}, "belongs to another key"),
        ({"seed": "revoked"}, "revoked"),
    ],
)
async def test_an_impostor_at_a_neighbours_address_gets_no_link(scene, fields, cause):
    if cause == "revoked":
        elsewhere = scene.cluster.stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        await scene.admit("revoked", elsewhere)
        await revoke(scene.cluster, "revoked")
        await until(lambda: scene.alice._backend._peer._revoked.serial)

    async def says_why():
        return cause in (await scene.link())["trouble"]

    assert not await scene.answer(link_context(scene.identity(**fields), server=True))
    await until(says_why)
    assert await scene.answer(link_context(scene.identity(), server=True))


async def test_new_links_use_the_renewed_certificate(scene, monkeypatch):
    dialling = link_context(scene.identity(), server=False)
    answering = link_context(scene.identity(), server=True)
    first = await scene.answer(answering)
    monkeypatch.setattr(server, "wall_clock", lambda: datetime.now(UTC) + timedelta(1))

    async def renewed(greet, context):
        certificate = await greet(context)
        return certificate and expiry_of(certificate) > expiry_of(first)

    await until(lambda: renewed(scene.dial, dialling))
    await until(lambda: renewed(scene.answer, answering))


async def test_a_slow_disk_does_not_hold_up_a_peer_whose_certificate_is_renewed(scene, monkeypatch):
    folder, write = scene.cluster.folder / "carol", StateFolder.write
    carol = await scene.cluster.node("carol", state_dir=folder)
    writing, disk = threading.Event(), threading.Event()

    def saved_expiry():
        fields = json.loads((folder / "identity.json").read_text())
        return expiry_of(b64decode(fields["certificate"]))

    def slowly(self, name, content):
        if name == "identity.json":
            writing.set()
            assert disk.wait(PATIENCE)
        write(self, name, content)

    first = saved_expiry()
    monkeypatch.setattr(StateFolder, "write", slowly)
    monkeypatch.setattr(server, "wall_clock", lambda: datetime.now(UTC) + timedelta(1))
    await until(writing.is_set)
    await carol.send("carol", "meanwhile")
    disk.set()
    await until(lambda: saved_expiry() > first)
    await scene.cluster.stop(carol)


async def test_a_renewal_with_no_descriptor_to_spare_stops_nothing(scene, monkeypatch, caplog):
    answering = link_context(scene.identity(), server=True)
    first = await scene.answer(answering)

    def exhausted(*_):
        raise OSError(errno.EMFILE, "Too many open files")

    monkeypatch.setattr("cacd_node.trust.tls._load_identity", exhausted)
    monkeypatch.setattr(server, "wall_clock", lambda: datetime.now(UTC) + timedelta(1))
    await until(lambda: "cannot use the renewed certificate yet: too many" in caplog.text)
    assert await scene.answer(answering) == first

"""Tokens, approval and pins, as an operator meets them."""

import asyncio
import json
import re
import shutil

import pytest

from cacd_node import JoinRefused
from cacd_node.trust.tokens import Token
from tests.peer.cluster import until
from tests.security.rig import admin_of, cacd

BOTH_FINGERPRINTS = r"with the fingerprint (\S+); this peer's is (\S+)"


async def test_each_bad_token_names_its_cause_and_no_token_is_kept_or_logged(bare_cluster):
    cluster = bare_cluster
    coordinator = cluster.start_coordinator("--log-level", "debug")
    brief = await cacd(cluster, "token", "create", "--expires", "0.001s")
    once = await cacd(cluster, "token", "create", "--single-use", "--ephemeral")
    deleted = admin_of(cluster).issue_token()
    alice = await cluster.process("alice", "--token", once, "--log-level", "debug").ready()
    await cacd(cluster, "token", "delete", deleted["id"])
    real = Token.parse(once)
    for token, cause in [
        (brief, "has expired"),
        (once, "has been used"),
        (deleted["token"], "was deleted"),
        (Token(real.pin, bytes(len(real.secret))).encode(), "did not issue it"),
        (Token(bytes(32), real.secret).encode(), "not the one that the token pins"),
    ]:
        with pytest.raises(JoinRefused, match=cause):
            await cluster.node("bob", token=token)
    bob = cluster.process("bob", "--token", brief, "--log-level", "debug")
    listed = await cacd(cluster, "token", "list")
    assert [line.split()[1] for line in listed.splitlines()[1:]] == ["expired", "spent"]
    mistake = await cacd(cluster, "token", "delete", once, code=1)
    assert "no token has the id" in mistake
    assert await bob.exit_code() == 1
    assert "has expired" in bob.log.splitlines()[-1]
    assert (await cluster.admin("status"))["counters"]["refused"] == 5

    paths = [
        path for each in (coordinator, alice) for path in (each.folder, *each.folder.iterdir())
    ]
    assert {"node.sock", "identity.json", "admin.token", "state.sqlite"} < {p.name for p in paths}
    assert [path for path in paths if path.stat().st_mode & 0o077] == []
    printed = coordinator.log + alice.log + bob.log + listed + mistake
    assert admin_of(cluster).token not in printed
    kept = printed.encode() + b"".join(path.read_bytes() for path in paths if path.is_file())
    for text in (brief, once, deleted["token"]):
        secret = Token.parse(text).secret
        for form in (text[-30:].encode(), secret, secret.hex().encode(), repr(secret).encode()):
            assert form not in kept


async def test_a_bare_peer_waits_until_its_fingerprint_is_approved(bare_cluster):
    cluster = bare_cluster
    coordinator = cluster.start_coordinator()
    alice, rival = cluster.process("alice"), cluster.process("alice", folder="rival")
    await until(lambda: all("cacd approve alice" in each.log for each in (alice, rival)))
    overlay, own = re.search(BOTH_FINGERPRINTS, alice.log).groups()
    other = re.search(BOTH_FINGERPRINTS, rival.log)[2]
    assert overlay in coordinator.log
    rows = [line.split() for line in (await cacd(cluster, "peers")).splitlines()[1:]]
    assert {(row[0], row[1], row[-1]) for row in rows} == {
        ("alice", "pending", own),
        ("alice", "pending", other),
    }
    assert not (await alice.status())["ready"]

    assert "--fingerprint" in await cacd(cluster, "approve", "alice", code=1)
    assert own in await cacd(cluster, "approve", "alice", "--fingerprint", own.upper())
    await alice.ready()
    assert "belongs to another key" in await cacd(cluster, "approve", "alice", code=1)
    with pytest.raises(JoinRefused, match="belongs to another key"):
        await cluster.node("alice", token=admin_of(cluster).create_token())
    assert not (await rival.status())["ready"]


async def test_another_coordinator_at_the_same_address_is_not_trusted(bare_cluster):
    cluster = bare_cluster
    coordinator = cluster.start_coordinator()
    token = json.loads(await cacd(cluster, "token", "create", "--json"))["token"]
    waiting = cluster.process("waiting")
    member = await cluster.node("member", token=token, state_dir=cluster.folder / "member")
    await until(lambda: "cacd approve" in waiting.log)
    cluster.kill_coordinator()
    shutil.rmtree(coordinator.folder)
    await asyncio.to_thread(cluster.restart_coordinator, "--open")

    async def member_objects():
        status = await member.status()
        return status["ready"] and "that admitted this peer" in status["coordinator"]

    await until(member_objects)
    assert await waiting.exit_code() == 1
    assert "not the one that this peer first met" in waiting.log
    await cluster.stop(member)
    for name, cause in [("waiting", "this peer first met"), ("member", "admitted this peer")]:
        with pytest.raises(JoinRefused, match=cause):
            await cluster.node(name, state_dir=cluster.folder / name)
    assert (await cluster.admin("peers"))["peers"] == []

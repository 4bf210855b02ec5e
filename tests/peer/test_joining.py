import asyncio
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from cacd_node import (
    DaemonUnavailable,
    InvalidArgument,
    JoinRefused,
    JoinTimeout,
    ListenError,
    Node,
    NodeClosed,
    StateError,
    connect,
)
from cacd_node.runtime.shell import Shell
from cacd_node.trust.tokens import Token
from cacd_node.wire.names import name_like


async def test_a_token_admits_and_pins(bare_cluster):
    bare_cluster.start_coordinator()
    text = (await bare_cluster.admin("tokens", "POST"))["token"]
    token = Token.parse(text)
    assert (await bare_cluster.node("alice", token=text)).id == "alice"
    with pytest.raises(JoinRefused, match="token"):
        await bare_cluster.node("bob", token=Token(token.pin, bytes(len(token.secret))).encode())
    with pytest.raises(JoinRefused, match="not the one that the token pins"):
        await bare_cluster.node("bob", token=Token(bytes(32), token.secret).encode())


async def test_a_chosen_name_is_exclusive_and_a_default_one_gets_a_suffix(cluster):
    await cluster.node("Alice")
    with pytest.raises(JoinRefused, match="alice"):
        await cluster.node("ALICE")
    host = name_like(socket.gethostname())
    first, second = await cluster.node(None), await cluster.node(None)
    assert first.id == host
    assert second.id != host
    assert second.id.startswith(host[:50])


async def test_a_state_folder_keeps_the_name_and_serves_programs(cluster):
    folder = cluster.folder / ("deep" * 40)
    async with Node(cluster.bootstrap, name="alice", state_dir=folder):
        with pytest.raises(StateError, match="in use"):
            await cluster.node("alice", state_dir=folder)
        async with connect(folder) as client:
            assert client.id == "alice"
        assert {file.stat().st_mode & 0o077 for file in (folder, *folder.iterdir())} == {0}
    with pytest.raises(StateError, match="belongs to the peer alice"):
        await cluster.node("bob", state_dir=folder)
    assert (await cluster.node(None, state_dir=folder)).id == "alice"


async def test_entering_says_what_it_waited_for():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(JoinTimeout, match=f"coordinator at {address}: connection refused"):
            async with Node(address, join_timeout=0.5):
                pass
    assert asyncio.all_tasks() == {asyncio.current_task()}


async def test_entering_succeeds_though_an_epoch_takes_the_links_just_afterwards(
    cluster, monkeypatch
):
    monkeypatch.setattr(Shell, "waiting_for", lambda _: "a link (bob: not dialled yet)")
    assert (await cluster.node("alice")).id == "alice"


async def test_mistakes_before_joining_are_typed_errors(cluster):
    with pytest.raises(InvalidArgument, match="bootstrap"):
        Node("host:port")
    with pytest.raises(NodeClosed, match="async with"):
        await Node(cluster.bootstrap).send("bob", b"")
    with pytest.raises(ListenError, match="already in use"):
        await cluster.node("alice", listen=cluster.bootstrap)
    with pytest.raises(DaemonUnavailable, match="start cacd-node"):
        await connect(cluster.folder / "nothing").__aenter__()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ([], "--bootstrap is required"),
        (["--bootstrap", "a:b"], "not a number"),
        (["--bootstrap", "127.0.0.1:0"], "port 0"),
        (["--bootstrap", "127.0.0.1:1", "--name", "a b"], "not a peer name"),
        (["--bootstrap", "127.0.0.1:1", "--token", "secret"], "cacd token create"),
        (["--bootstrap", "127.0.0.1:1", "--advertise", "0.0.0.0"], "no host"),
        (["--bootstrap", "127.0.0.1:1", "--colour"], "--colour"),
    ],
)
def test_the_daemon_refuses_bad_flags_in_one_line(tmp_path, flags, cause):
    command = [Path(sys.executable).with_name("cacd-node"), "--state-dir", tmp_path, *flags]
    result = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert result.returncode == 2
    (line,) = result.stderr.splitlines()
    assert cause in line
    assert "secret" not in line


async def test_the_daemon_hands_over_and_exits_cleanly_on_sigterm(cluster):
    alice, bob = await cluster.node("alice"), await cluster.process("bob").ready()
    bob.process.terminate()
    assert await bob.exit_code() == 0
    assert [peer["name"] for peer in (await cluster.admin("peers"))["peers"]] == ["alice"]
    await cluster.settled(alice)
    assert sorted(file.name for file in bob.folder.iterdir()) == ["identity.json", "lock"]

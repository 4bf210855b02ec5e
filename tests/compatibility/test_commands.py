"""The `cacd` command of one release, on the daemons and the coordinator of the other."""

import json
import socket
from contextlib import ExitStack, contextmanager
from random import Random
from subprocess import PIPE

import pytest

from tests.compatibility.mixing import Overlay
from tests.tools.running import PATIENCE, assert_one_line, cacd, json_of, output_of, started


@pytest.fixture(scope="module", params=["old", "new"], ids="{} command".format)
def age(request):
    return request.param


@pytest.fixture(scope="module")
def shared(age, releases, tmp_path_factory):
    other = releases["new" if age == "old" else "old"]
    with ExitStack() as stack:
        overlay = Overlay(stack, tmp_path_factory.mktemp("commands"), other)
        overlay.daemon("alice", other)
        overlay.daemon("bob", other)
        overlay.ready()
        yield overlay


@pytest.fixture
def overlay(shared):
    yield shared
    shared.assert_no_protocol_errors()


@pytest.fixture
def at(overlay, age, releases):
    """The options that run the command on the daemon of a given name."""
    daemons = overlay.daemons | {"coordinator": overlay.coordinator}
    return lambda name: {"scripts": releases[age].scripts, "CACD_STATE_DIR": daemons[name].folder}


def test_status(at):
    status = json_of("status", **at("alice"))
    assert (status["id"], status["ready"], status["coordinator"]) == ("alice", True, "connected")
    assert [(link["peer"], link["up"]) for link in status["links"]] == [("bob", True)]
    text = output_of("status", **at("alice")).decode()
    assert status["listen"] in text
    assert status["links"][0]["address"] in text


def test_peers(overlay, at):
    members = overlay.admin("peers")
    assert json_of("peers", **at("coordinator")) == members
    rows = [line.split()[:2] for line in output_of("peers", **at("coordinator")).splitlines()]
    assert [b"alice", b"up"] in rows
    assert [b"bob", b"up"] in rows


def test_token(overlay, at):
    def listed():
        return {token["id"]: token for token in overlay.admin("tokens")["tokens"]}

    made = json_of("token", "create", "--expires", "1h", "--single-use", **at("coordinator"))
    token = listed()[made["id"]]
    assert (token["single_use"], round(token["expires"] - token["created"])) == (True, 3600)
    assert made["id"].encode() in output_of("token", "list", **at("coordinator"))
    output_of("token", "delete", made["id"], **at("coordinator"))
    assert made["id"] not in listed()


def test_send_and_recv(at):
    content = Random(0).randbytes(300_000)
    assert json_of("send", "bob", stdin=content, **at("alice"))["hops"] == 1
    assert output_of("recv", "-n", "1", **at("bob")) == content
    output_of("send", "alice", "--lines", "--topic", "log", stdin=b"one\ntwo\n", **at("bob"))
    lines = output_of("recv", "-n", "2", "--topic", "log", "--json", **at("alice")).splitlines()
    received = [(message["src"], message["payload"]) for message in map(json.loads, lines)]
    assert received == [("bob", "one"), ("bob", "two")]
    assert_one_line(cacd("send", "nobody", "hi", **at("alice")), 1, "no peer is named nobody")


def test_expose_and_forward(at):
    @contextmanager
    def running(name, *arguments):
        program, folder = at(name)["scripts"] / "cacd", at(name)["CACD_STATE_DIR"]
        with started(program, *arguments, "--state-dir", folder, stdout=PIPE) as process:
            yield process.stdout.readline().decode()

    with ExitStack() as stack:
        server = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        server.settimeout(PATIENCE)
        port = server.getsockname()[1]
        exposing = stack.enter_context(running("bob", "expose", str(port), "--allow", "alice"))
        assert exposing == f"exposing port {port} to alice\n"
        forwarding = stack.enter_context(running("alice", "forward", "0", f"bob:{port}"))
        local_port = int(forwarding.split()[1].rpartition(":")[2])
        client = stack.enter_context(socket.create_connection(("127.0.0.1", local_port), PATIENCE))
        served = stack.enter_context(server.accept()[0])
        served.settimeout(PATIENCE)
        for writer, reader, data in ((client, served, b"question"), (served, client, b"answer")):
            writer.sendall(data)
            writer.shutdown(socket.SHUT_WR)
            assert stack.enter_context(reader.makefile("rb")).read() == data

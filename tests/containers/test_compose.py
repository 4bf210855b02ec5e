"""The life of an overlay under the Dockerfile and compose file that users get."""

import json
import os
import time
from contextlib import contextmanager

import pytest

from tests.containers.ledger import Ledger
from tests.containers.project import Project, attempt, metric, output_of, page, until

HEALTHY_WITHIN = 120
# With fewer, nearly every peer is a neighbour of every other, and there is nothing to learn.
FEWEST_REPLICAS = 10

pytestmark = pytest.mark.timeout(900)


@pytest.fixture
def size():
    text = os.environ.get("REPLICAS", str(FEWEST_REPLICAS))
    if not text.isdecimal() or int(text) < FEWEST_REPLICAS:
        pytest.fail(f"REPLICAS is {text!r}; give a number from {FEWEST_REPLICAS} up", pytrace=False)
    return int(text)


@pytest.fixture
def project(size):
    project = Project()
    try:
        with timed("build"):
            project.build()
        yield project
        if project.listed("ps", "--all"):  # the scenario did not reach its end
            print(project.compose("logs", "--no-color", "--tail", "30"))
    finally:
        project.remove()


@contextmanager
def timed(what):
    began = time.monotonic()
    yield
    print(f"{what}: {time.monotonic() - began:.1f} s", flush=True)


def test_an_overlay_starts_learns_scales_restarts_and_ends(project, size, tmp_path):
    start_time = start(project, size)
    first = project.replicas()
    check_commands(project, first["node-2"].container, "node-2")
    check_confinement(first["node-1"].container)

    with Ledger(tmp_path) as ledger:
        ledger.employ(first, first)
        learn(ledger)

        # Which replicas go, and which numbers the new ones get, differs between Compose releases.
        stayers = rescale(project, size * 3 // 5)
        ledger.dismiss(first.keys() - stayers)
        ledger.await_traffic()

        members = rescale(project, size)
        assert stayers.items() < members.items()
        replicas = project.replicas()
        ledger.employ({name: replicas[name] for name in members.keys() - stayers}, members)

        with timed("restart the coordinator"):
            project.compose("restart", "bootstrap")
            assert await_members(project) == members
        ledger.await_traffic()
        ledger.close_books()
        audit(ledger, stayers)

    until(lambda: project.healthy() == members.keys(), "the new replicas to turn healthy")
    check_return(project, members)
    tokens = project.compose("exec", "-T", "bootstrap", "cacd", "token", "list", "--json")
    assert [token["ephemeral"] for token in json.loads(tokens)["tokens"]] == [True]
    end(project)
    assert start_time < HEALTHY_WITHIN  # last, so that a slow machine still gives every figure


def start(project, size):
    began = time.monotonic()
    with timed(f"{size} replicas healthy"):
        project.scale(size)
        until(lambda: len(project.healthy()) == size, "every replica to turn healthy")
    elapsed = time.monotonic() - began
    assert len(set(await_members(project).values())) == size

    address = project.http_address()
    assert address.startswith("127.0.0.1:")
    assert "<html" in page(address, "/")
    until(lambda: metric(address, "messages_total"), "the generator's traffic")
    assert (metric(address, "zones"), metric(address, "leaves")) == (1, 0)
    return elapsed


def rescale(project, size):
    with timed(f"scale to {size}"):
        project.scale(size)
        members = await_members(project)
    assert len(members) == size
    return members


def await_members(project):
    """Until the coordinator lists every replica and no ghost. Returns their keys' fingerprints."""
    names, address = project.replicas(), project.http_address()
    until(lambda: metric(address, 'peers{state="up"}') == len(names), f"{len(names)} peers up")

    def exactly_these():
        peers = project.peers()
        states = {name: peer["state"] for name, peer in peers.items()}
        return states == dict.fromkeys(names, "up") and peers

    peers = until(exactly_these, "the ghosts to go")
    return {name: peer["fingerprint"] for name, peer in peers.items()}


def check_commands(project, container, name):
    project.compose("exec", "-T", "node", "cacd", "send", name, "hello")
    assert output_of("docker", "exec", container, "cacd", "recv", "-n", "1") == "hello"
    assert json.loads(output_of("docker", "exec", container, "cacd", "status", "--json"))["ready"]


def check_confinement(container):
    def inside(*command):
        return attempt("docker", "exec", container, *command)

    status = dict(line.split(":\t") for line in inside("cat", "/proc/1/status").stdout.splitlines())
    assert "0" not in status["Uid"].split()
    assert (int(status["CapBnd"], 16), status["NoNewPrivs"]) == (0, "1")
    assert inside("touch", "/new", "/var/lib/cacd-join/new").stderr.count("Read-only") == 2
    files = set(inside("ls", "/var/lib/cacd", "/var/lib/cacd-join").stdout.split())
    assert {"identity.json", "token"} <= files
    assert not {"admin.token", "state.sqlite"} & files


def learn(ledger):
    before = ledger.first_hops()
    assert before > 1
    with timed("learn the demand"):
        until(lambda: ledger.latest_hops() <= 1 + (before - 1) / 4, f"hops to fall from {before}")
    print(f"hops to each replica's favourite: {before:.2f}, then {ledger.latest_hops():.2f}")


def audit(ledger, stayers):
    balance, failed = ledger.balance(), ledger.entries("failed")
    print("messages:", ", ".join(f"{count} {what}" for what, count in balance.items()))
    print(f"sends that raised: {len(failed)}")
    assert (balance["lost"], balance["duplicated"], balance["reordered"]) == (0, 0, 0)
    assert [entry for entry in failed if {entry["src"], entry["dst"]} <= stayers.keys()] == []


def check_return(project, members):
    """A restarted replica has lost its key, but gets its name back."""
    name, replica = project.replicas().popitem()
    output_of("docker", "restart", replica.container)
    returned = await_members(project)
    assert [each for each in members if returned[each] != members[each]] == [name]


def end(project):
    """Nothing has crashed on the way, and nothing has to be killed."""
    containers = project.listed("ps", "--all")
    restarts = output_of("docker", "inspect", "--format", "{{.RestartCount}}", *containers)
    assert set(restarts.split()) == {"0"}
    with timed("stop and down"):
        project.compose("stop")  # as `down` does, but it leaves the statuses to be read
        statuses = output_of("docker", "inspect", "--format", "{{.State.ExitCode}}", *containers)
        ended = zip(containers, statuses.split(), strict=True)
        failed = [attempt("docker", "logs", "-tn8", each) for each, code in ended if code != "0"]
        project.compose("down", "--volumes")
    assert not failed, "\n\n".join(logs.stdout + logs.stderr for logs in failed)
    for kind in (("ps", "--all"), ("network", "ls"), ("volume", "ls")):
        assert project.listed(*kind) == []

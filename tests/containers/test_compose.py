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
def names():
    text = os.environ.get("REPLICAS", str(FEWEST_REPLICAS))
    if not text.isdecimal() or int(text) < FEWEST_REPLICAS:
        pytest.fail(f"REPLICAS is {text!r}; give a number from {FEWEST_REPLICAS} up", pytrace=False)
    return [f"node-{number}" for number in range(1, int(text) + 1)]


@pytest.fixture
def project(names):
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


def test_an_overlay_starts_learns_scales_restarts_and_ends(project, names, tmp_path):
    stayers, leavers = names[: len(names) * 3 // 5], names[len(names) * 3 // 5 :]
    start(project, names)
    first = project.replicas()
    check_commands(project, first[names[-1]].container, names[-1])
    check_confinement(first["node-1"].container)

    with Ledger(tmp_path) as ledger:
        # An inbox goes with its container, so all replicas send, but only to those that stay.
        ledger.employ(first, stayers)
        learn(ledger)

        with timed(f"scale to {len(stayers)}"):
            project.scale(len(stayers))
            await_members(project, stayers)
        ledger.dismiss(leavers)
        ledger.await_traffic()

        with timed(f"scale to {len(names)}"):
            project.scale(len(names))
            members = await_members(project, names)
        replicas = project.replicas()
        ledger.employ({name: replicas[name] for name in leavers}, names)

        with timed("restart the coordinator"):
            project.compose("restart", "bootstrap")
            assert await_members(project, names) == members
        ledger.await_traffic()
        ledger.close_books()
        audit(ledger, stayers)

    until(lambda: project.healthy() == set(names), "the new replicas to turn healthy")
    check_return(project, names, members)
    tokens = project.compose("exec", "-T", "bootstrap", "cacd", "token", "list", "--json")
    assert [token["ephemeral"] for token in json.loads(tokens)["tokens"]] == [True]
    end(project)


def start(project, names):
    began = time.monotonic()
    with timed(f"{len(names)} replicas healthy"):
        project.scale(len(names))
        until(lambda: project.healthy() == set(names), "every replica to turn healthy")
    assert time.monotonic() - began < HEALTHY_WITHIN
    assert len(set(await_members(project, names).values())) == len(names)

    address = project.http_address()
    assert address.startswith("127.0.0.1:")
    assert "<html" in page(address, "/")
    until(lambda: metric(address, "messages_total"), "the generator's traffic")


def await_members(project, names):
    """Until the coordinator lists these and no ghost. Returns their keys' fingerprints."""
    address = project.http_address()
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
    print("messages:", *(f"{count} {what}," for what, count in balance.items()), end=" ")
    print(len(failed), "failed")
    assert balance.pop("acknowledged") > 0
    assert balance == {"lost": 0, "duplicated": 0, "reordered": 0}
    assert [entry for entry in failed if entry["src"] in stayers] == []


def check_return(project, names, members):
    """A restarted replica has lost its key, but gets its name back."""
    output_of("docker", "restart", project.replicas()["node-1"].container)
    returned = await_members(project, names)
    assert [name for name in names if returned[name] != members[name]] == ["node-1"]


def end(project):
    """Nothing has crashed on the way, and nothing has to be killed."""
    containers = project.listed("ps", "--all")
    restarts = output_of("docker", "inspect", "--format", "{{.RestartCount}}", *containers)
    assert set(restarts.split()) == {"0"}
    with timed("stop and down"):
        project.compose("stop")  # as `down` does, but it leaves the statuses to be read
        statuses = output_of("docker", "inspect", "--format", "{{.State.ExitCode}}", *containers)
        project.compose("down", "--volumes")
    assert set(statuses.split()) == {"0"}
    for kind in (("ps", "--all"), ("network", "ls"), ("volume", "ls")):
        assert project.listed(*kind) == []

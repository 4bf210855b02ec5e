"""The repository's docker-compose.yml, run under a project name of its own."""

import json
import os
import secrets
import shlex
import shutil
import subprocess
import time
import urllib.request
from pathlib import Path
from typing import NamedTuple

from tests.needs import lacking, need_program

ROOT = Path(__file__).parents[2]
PATIENCE = 120
# A tag that outlives the project keeps the layers, so the next run need not install everything.
LAYER_CACHE = "cacd-test-cache"


class Replica(NamedTuple):
    container: str
    status: str


def attempt(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, cwd=ROOT, **options)


def output_of(*command, **options):
    result = attempt(*command, **options)
    assert result.returncode == 0, f"{command}:\n{result.stdout}{result.stderr}"
    return result.stdout


def until(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited {PATIENCE} s for {what}"
        time.sleep(0.25)
    return result


def need_compose():
    """Returns the command. COMPOSE chooses among several."""
    need_program("docker")
    engine = attempt("docker", "version")
    if engine.returncode:
        lacking("docker", f"a Docker engine ({engine.stderr.strip()})")
    if chosen := os.environ.get("COMPOSE"):
        return shlex.split(chosen)
    if attempt("docker", "compose", "version").returncode == 0:
        return ["docker", "compose"]
    return [shutil.which("docker-compose") or lacking("docker", "Docker Compose")]


def need_base_image():
    if chosen := os.environ.get("BASE_IMAGE"):
        return chosen
    prepared = attempt(ROOT / "deploy/docker/prepare-base.sh")
    if prepared.returncode:
        lacking("docker", f"BASE_IMAGE, or a local base image ({prepared.stderr.strip()})")
    return prepared.stdout.strip()


class Project:
    def __init__(self):
        self.name = f"cacdtest{secrets.token_hex(4)}"
        self._command = [*need_compose(), "-f", "docker-compose.yml", "-p", self.name]
        chosen = {"BASE_IMAGE": need_base_image(), "CACD_HTTP_PORT": "0", "TRAFFIC_RATE": "1"}
        self._environment = os.environ | chosen
        self._ours = ("--filter", f"label=com.docker.compose.project={self.name}")

    def compose(self, *arguments):
        return output_of(*self._command, *arguments, env=self._environment, input="")

    def build(self):
        self.compose("build")
        [image] = set(output_of("docker", "images", "-q", f"{self.name}?node").split())
        earlier = output_of("docker", "images", "-q", LAYER_CACHE).strip()
        output_of("docker", "tag", image, LAYER_CACHE)
        if earlier not in ("", image):
            attempt("docker", "rmi", earlier)  # refused while another run uses it

    def scale(self, count):
        self.compose("up", "--detach", "--scale", f"node={count}")

    def remove(self):
        try:
            self.compose("down", "--volumes", "--rmi", "local", "--timeout", "1")
        finally:  # Compose gives up at the first thing that the engine refuses to remove
            for kind in ("network", "volume"):
                for name in self.listed(kind, "ls"):
                    attempt("docker", kind, "rm", name)

    def replicas(self):
        """By the peer's name, lowest number first."""
        columns = '{{.Label "com.docker.compose.container-number"}} {{.ID}} {{.Status}}'
        only_nodes = ("--filter", "label=com.docker.compose.service=node")
        listing = output_of("docker", "ps", "--all", *self._ours, *only_nodes, "--format", columns)
        rows = sorted((row.split(" ", 2) for row in listing.splitlines()), key=lambda r: int(r[0]))
        return {f"node-{number}": Replica(*rest) for number, *rest in rows}

    def healthy(self):
        return {name for name, replica in self.replicas().items() if "(healthy)" in replica.status}

    def peers(self):
        report = json.loads(self.compose("exec", "-T", "bootstrap", "cacd", "peers", "--json"))
        return {peer["name"]: peer for peer in report["peers"]}

    def listed(self, *kind):
        return output_of("docker", *kind, "--quiet", *self._ours).split()

    def http_address(self):
        """It changes with each start, because the engine chooses the port."""
        return self.compose("port", "bootstrap", "7480").strip()


def page(address, path):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://{address}{path}", timeout=PATIENCE) as response:
        return response.read().decode()


def metric(address, name):
    """None while the coordinator does not answer, or has no such figure."""
    try:
        lines = page(address, "/metrics").splitlines()
    except OSError:
        return None
    prefix = f"cacd_coordinator_{name} "
    return next((float(line.split()[-1]) for line in lines if line.startswith(prefix)), None)

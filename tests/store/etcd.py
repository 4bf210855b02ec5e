"""Real etcd members on loopback ports of their own."""

import json
import os
import socket
import subprocess
import urllib.request
from contextlib import ExitStack, closing, suppress
from itertools import count

from cacd_bootstrap.store.etcd.gateway import Gateway
from cacd_bootstrap.store.etcd.url import EtcdUrl
from cacd_bootstrap.store.protocol import Unavailable
from tests.coordinator.process import wait_for
from tests.needs import need_program


def free_ports(number):
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(number)]
        return [each.getsockname()[1] for each in held]


class Etcd:
    """A static cluster, so nothing is discovered. Its limits are etcd's defaults."""

    def __init__(self, stack, folder, members=1, flags=(), tls=""):
        """`tls` is the query of a URL that gets in."""
        self._program = need_program("etcd")
        self._stack, self._folder, self._flags, self._tls = stack, folder, flags, tls
        self._prefixes = count()
        ports = free_ports(2 * members)
        self.endpoints = [f"127.0.0.1:{port}" for port in ports[:members]]
        self._peers = [f"http://127.0.0.1:{port}" for port in ports[members:]]
        self.secret = folder / "store.secret"
        self.processes = {}
        self.start(*range(members))

    def start(self, *members):
        for member in members:
            self.processes[member] = self._spawn(member)
        wait_for(self._answers)

    def kill(self, member):
        self.processes[member].kill()
        self.processes[member].wait()

    def url(self, prefix=None, endpoints=None):
        """By default, of a store that nothing has used."""
        prefix = prefix or f"test/{next(self._prefixes)}"
        hosts = ",".join(endpoints or self.endpoints)
        return f"etcd://{hosts}/{prefix}?secret={self.secret}&{self._tls}"

    def call(self, method, **request):
        with closing(Gateway(EtcdUrl.parse(self.url()))) as gateway:
            return gateway.call(method, request)

    def raft_leader(self):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        for member, endpoint in enumerate(self.endpoints):
            with opener.open(f"http://{endpoint}/v3/maintenance/status", b"{}") as response:
                status = json.load(response)
            if status["leader"] == status["header"]["member_id"]:
                return member
        raise AssertionError("etcd has no leader")

    def _spawn(self, member):
        client = f"{'https' if self._tls else 'http'}://{self.endpoints[member]}"
        cluster = ",".join(f"m{index}={peer}" for index, peer in enumerate(self._peers))
        command = [
            self._program,
            f"--name=m{member}",
            f"--data-dir={self._folder}/etcd{member}",
            f"--listen-client-urls={client}",
            f"--advertise-client-urls={client}",
            f"--listen-peer-urls={self._peers[member]}",
            f"--initial-advertise-peer-urls={self._peers[member]}",
            f"--initial-cluster={cluster}",
            *self._flags,
        ]
        # Nothing is inherited, so no ETCD_* variable or proxy can send it elsewhere.
        environment = {"ETCD_UNSUPPORTED_ARCH": "arm64"} if os.uname().machine == "aarch64" else {}
        with (self._folder / f"etcd{member}.log").open("a") as log:
            process = subprocess.Popen(command, stdout=log, stderr=log, env=environment)
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        return process

    def _answers(self):
        assert any(each.poll() is None for each in self.processes.values()), self._folder
        with suppress(Unavailable):
            return self.call("kv/range", key="AA==")
        return None

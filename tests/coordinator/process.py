"""A real cacd-bootstrap, and a TLS client that speaks to it."""

import json
import socket
import subprocess
import time
import urllib.error
import urllib.request

from cacd_bootstrap.files import ADMIN_TOKEN_FILE, ENDPOINTS_FILE
from cacd_node.trust.certificates import TrustAnchor
from cacd_node.trust.tls import joining_context
from cacd_node.wire import control
from cacd_node.wire.documents import Assignment
from cacd_node.wire.framing import LENGTH
from cacd_node.wire.model import decode
from cacd_node.wire.names import Address
from tests.coordinator.harness import join_message
from tests.tools.running import SCRIPTS

PATIENCE = 60


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
    return result


def command(folder, *flags, scripts=SCRIPTS):
    ports = ["--listen", "127.0.0.1:0", "--http", "127.0.0.1:0"]
    return [scripts / "cacd-bootstrap", "--state-dir", folder, *ports, *flags]


class Daemon:
    def __init__(self, stack, folder, *flags, scripts=SCRIPTS):
        self.folder = folder
        self._stack = stack
        self._log = folder.with_suffix(".log")
        (folder / ENDPOINTS_FILE).unlink(missing_ok=True)
        with self._log.open("w") as log:
            self.process = stack.enter_context(
                subprocess.Popen(command(folder, *flags, scripts=scripts), stderr=log)
            )
        stack.callback(self.process.kill)
        wait_for(lambda: (folder / ENDPOINTS_FILE).exists() or self.process.poll() is not None)
        assert self.process.poll() is None, self.log
        self.endpoints = json.loads((folder / ENDPOINTS_FILE).read_text())

    @property
    def log(self):
        return self._log.read_text()

    def call(self, path, method="GET", token=None, body=None):
        token = token or (self.folder / ADMIN_TOKEN_FILE).read_text().strip()
        url = f"{self.endpoints['http']}/api/v1/{path}"
        data = body and json.dumps(body).encode()
        request = urllib.request.Request(url, data, {"Authorization": f"Bearer {token}"})
        request.method = method
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            response = opener.open(request, timeout=PATIENCE)
        except urllib.error.HTTPError as error:
            response = error
        with response:
            return response.status, json.load(response)

    def dial(self):
        address = Address.parse(self.endpoints["listen"], 0)
        return self._stack.enter_context(socket.create_connection(address, PATIENCE))

    def connect(self):
        tls = self._stack.enter_context(joining_context().wrap_socket(self.dial()))
        return Client(tls, self._stack.enter_context(tls.makefile("rb")))

    def join(self, name, **fields):
        client = self.connect()
        client.send(join_message(client.greeting, name, **fields))
        return client

    def stop(self):
        self.process.terminate()
        return self.process.wait(PATIENCE)


class Client:
    def __init__(self, tls, reader):
        self.tls = tls
        self._reader = reader
        self.greeting = self.receive()
        self.anchor = TrustAnchor(self.greeting.authority)

    def send(self, message):
        frame = message.encode()
        self.tls.sendall(LENGTH.pack(len(frame)) + frame)

    def receive(self):
        """None at the end of the connection."""
        if header := self._reader.read(LENGTH.size):
            return decode(control.FROM_COORDINATOR, self._reader.read(*LENGTH.unpack(header)))
        return None

    def next(self, kind):
        while not isinstance(message := self.receive(), kind):
            assert message is not None, f"closed before a {kind.__name__}"
        return message

    def assignment(self, *, staged=False):
        message = self.next(control.Stage if staged else control.Assign)
        return self.anchor.open(Assignment, message.assignment)

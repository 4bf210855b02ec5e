"""Overlays whose processes belong to different releases."""

import asyncio
import pickle
from pathlib import Path
from subprocess import PIPE

from tests.coordinator.process import Daemon, wait_for
from tests.peer.cluster import PeerProcess
from tests.tools.running import started

_ERROR_COUNTERS = ("protocol_errors", "dropped_malformed")


def assert_no_protocol_errors(status):
    """Of a peer or a coordinator. A retry would hide a frame that the other release refused."""
    counts = {name: status["counters"].get(name, 0) for name in _ERROR_COUNTERS}
    assert not any(counts.values()), f"{status.get('id', 'the coordinator')} counted {counts}"


class Raised(Exception):
    """Its arguments are the name of a program's error, its `kind` and its text."""


class Program:
    """A running program.py. Programs that share a daemon are told apart by their topics."""

    def __init__(self, stack, release, peer, topic, way, **settings):
        self.release, self.peer, self.topic = release, peer, topic
        file = Path(__file__).with_name("program.py")
        running = started(release.python, "-P", file, stdin=PIPE, stdout=PIPE)
        self._process = stack.enter_context(running)
        self._write((topic, way, settings))

    def __repr__(self):
        return self.topic

    @property
    def address(self):
        return self.peer, self.topic

    def call(self, method, *arguments):
        self._write((method, *arguments))
        outcome, value = pickle.load(self._process.stdout)
        if outcome == "raised":
            error = Raised(*value)
            error.add_note(f"in {method}, at {self}")
            raise error
        return value

    def _write(self, value):
        pickle.dump(value, self._process.stdin)
        self._process.stdin.flush()


class Overlay:
    """Its processes start side by side, and `ready` waits for them all."""

    def __init__(self, stack, folder, release):
        self._stack, self._folder = stack, folder
        # A re-plan would change the codewords and links that the cases compare.
        flags = "--replan-interval", "inf"
        self.coordinator = Daemon(stack, folder / "coordinator", *flags, scripts=release.scripts)
        self.bootstrap = self.coordinator.endpoints["listen"]
        self.token = self.admin("tokens", "POST")["token"]
        self.daemons, self.programs = {}, []

    def admin(self, path, method="GET"):
        code, answer = self.coordinator.call(path, method)
        assert code < 300, answer
        return answer

    def daemon(self, name, release):
        flags = "--bootstrap", self.bootstrap, "--name", name, f"--token={self.token}"
        daemon = PeerProcess(self._stack, self._folder / name, *flags, scripts=release.scripts)
        self.daemons[name] = daemon

    def node(self, name, release, **settings):
        settings |= {"bootstrap": self.bootstrap, "name": name, "token": self.token}
        self.programs.append(Program(self._stack, release, name, name, "Node", **settings))

    def client(self, topic, release, daemon):
        folder = asyncio.run(self.daemons[daemon].ready()).folder
        program = Program(self._stack, release, daemon, topic, "connect", state_dir=str(folder))
        self.programs.append(program)

    def ready(self):
        for daemon in self.daemons.values():
            asyncio.run(daemon.ready())
        for program in self.programs:
            library = Path(program.call("library"))
            assert library.parents[1].samefile(program.release.packages)
        wait_for(self._settled)

    def _settled(self):
        plan = self.admin("topology")
        return plan["settled"] and all(each["epoch"] == plan["epoch"] for each in self.statuses())

    def statuses(self):
        of_daemons = [asyncio.run(daemon.status()) for daemon in self.daemons.values()]
        return of_daemons + [program.call("status") for program in self.programs]

    def assert_no_protocol_errors(self):
        for status in (self.admin("status"), *self.statuses()):
            assert_no_protocol_errors(status)

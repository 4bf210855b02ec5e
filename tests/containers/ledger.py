"""What the clerks in the replicas were told had arrived, against what they read."""

import json
import subprocess
from collections import Counter, defaultdict
from contextlib import ExitStack
from pathlib import Path
from statistics import mean

from tests.containers.project import PATIENCE, until

CLERK = Path(__file__).with_name("clerk.py").read_text()


class Clerk:
    def __init__(self, stack, book, container, destinations):
        command = ["docker", "exec", "-i", container, "python", "-c", CLERK, *destinations]
        with book.open("w") as output:
            process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=output, bufsize=0)
        self.process = stack.enter_context(process)
        stack.callback(process.kill)
        self._book = stack.enter_context(book.open())
        self._unfinished_line = ""
        self._entries = defaultdict(list)

    def entries(self, event):
        """Reads only what is new: polling must not take the processor from the replicas."""
        *lines, self._unfinished_line = (self._unfinished_line + self._book.read()).split("\n")
        for entry in map(json.loads, lines):
            self._entries[entry["event"]].append(entry)
        return self._entries[event]


class Ledger(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self._folder = folder
        self._clerks = []
        self._at_work = {}
        self._gone_unread = set()

    def employ(self, replicas, destinations):
        for name, replica in replicas.items():
            book = self._folder / f"{len(self._clerks)}-{name}.jsonl"
            self._at_work[name] = Clerk(self, book, replica.container, destinations)
            self._clerks.append(self._at_work[name])
        until(lambda: len(self.entries("began")) == len(self._clerks), "the clerks to begin")

    def dismiss(self, names):
        """Their containers have gone, each with whatever came after its clerk's last read."""
        for name in names:
            self._at_work.pop(name).process.wait(PATIENCE)
        last_read = {(e["src"], e["dst"]): e["number"] for e in self.entries("received")}
        for src, dst, number in map(_key, self.entries("acknowledged")):
            if dst in names and number > last_read.get((src, dst), 0):
                self._gone_unread.add((src, dst, number))

    def await_traffic(self, messages=4):
        """Every replica has more messages acknowledged, from now on."""
        goals = {c: len(c.entries("acknowledged")) + messages for c in self._at_work.values()}
        until(
            lambda: all(len(c.entries("acknowledged")) >= goal for c, goal in goals.items()),
            "traffic from every replica",
        )

    def close_books(self):
        clerks = self._at_work.values()
        for clerk in clerks:
            clerk.process.stdin.write(b"stop\n")
        until(lambda: all(clerk.entries("stopped") for clerk in clerks), "the clerks to stop")
        for clerk in clerks:
            clerk.process.stdin.close()
        assert {clerk.process.wait(PATIENCE) for clerk in clerks} == {0}

    def entries(self, event):
        return [entry for clerk in self._clerks for entry in clerk.entries(event)]

    def first_hops(self):
        """To each clerk's favourite, before any message had gone there."""
        return mean(entry["hops"] for entry in self.entries("began"))

    def latest_hops(self):
        latest = {e["src"]: e["hops"] for e in self.entries("acknowledged") if e["favourite"]}
        return mean(latest.values()) if len(latest) == len(self._at_work) else float("inf")

    def balance(self):
        acknowledged = set(map(_key, self.entries("acknowledged")))
        received = Counter(map(_key, self.entries("received")))
        channels = defaultdict(list)
        for src, dst, number in received:
            channels[src, dst].append(number)
        return {
            "acknowledged": len(acknowledged),
            "unread in a removed replica": len(self._gone_unread),
            "lost": len(acknowledged - received.keys() - self._gone_unread),
            "duplicated": received.total() - len(received),
            "reordered": sum(numbers != sorted(numbers) for numbers in channels.values()),
        }


def _key(entry):
    return entry["src"], entry["dst"], entry["number"]

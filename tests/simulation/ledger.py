"""Every message's fate, checked against the promise as it happens."""

from collections import Counter
from dataclasses import dataclass
from math import inf

from cacd_node.core.transport.chunks import Outgoing
from cacd_node.errors import DeliveryTimeout, UnknownPeer
from cacd_node.results import Receipt
from cacd_node.wire.envelopes import REQUEST_MARK

TIMEOUT_SLACK = 0.1


class Violation(AssertionError):
    pass


def demand(condition, otherwise):
    if not condition:
        raise Violation(otherwise)


@dataclass(eq=False)
class Letter:
    serial: int
    sender: object
    dst: str
    topic: str
    outgoing: Outgoing = None
    outcome: object = None
    arrived: bool = False

    def __str__(self):
        return f"message {self.serial} from {self.sender} to {self.dst}"

    @property
    def is_disowned(self):
        """The sender was told that it did not arrive."""
        return isinstance(self.outcome, UnknownPeer) or "was not delivered" in str(self.outcome)


class Ledger:
    def __init__(self, world):
        self.letters = []
        self._world = world
        self._latest = {}  # serial, by sending process, receiving process and topic

    def send(self, sender, dst, topic, size, timeout):
        letter = Letter(len(self.letters), sender, dst, topic)
        mark = REQUEST_MARK if letter.serial % 3 else b"-"  # their acknowledgements are held back
        payload = mark + letter.serial.to_bytes(4) + self._world.rng.randbytes(size)
        letter.outgoing = Outgoing(letter, [payload], sender.now + timeout)
        self.letters.append(letter)
        sender.do(sender.core.send, dst, topic, letter.outgoing)
        if timeout < inf:
            self._world.clock.after(1.01 * timeout + TIMEOUT_SLACK, self._overdue, letter)
        return letter

    def cancel(self, letter):
        if letter.outcome is None:
            letter.outcome = "cancelled"
            letter.sender.core.withdraw(letter.dst, letter.topic, letter.outgoing)

    def arrived(self, receiver, topic, src, payload):
        serial = int.from_bytes(payload[1:5])
        demand(serial < len(self.letters), f"{receiver} got a message that nobody sent")
        letter = self.letters[serial]
        as_sent = (letter.sender.name, letter.dst, letter.topic, *letter.outgoing.payloads)
        demand((src, receiver.name, topic, payload) == as_sent, f"{letter} arrived altered")
        demand(not letter.arrived, f"{letter} arrived twice")
        demand(not letter.is_disowned, f"{letter} arrived after: {letter.outcome}")
        flow = (letter.sender, receiver, topic)
        demand(self._latest.get(flow, -1) < serial, f"{letter} arrived after a later one")
        letter.arrived, self._latest[flow] = True, serial

    def settled(self, letter, outcome):
        demand(letter.outcome is None, f"{letter} was settled twice")
        letter.outcome = outcome
        if isinstance(outcome, Receipt):
            demand(letter.arrived, f"{letter} was acknowledged but has not arrived")
            return
        demand(not (letter.arrived and letter.is_disowned), f"{letter} arrived before: {outcome}")
        if isinstance(outcome, DeliveryTimeout):
            demand(letter.sender.now >= letter.outgoing.deadline, f"{letter} timed out early")
        else:
            demand(self._world.may_be_lost(letter.dst), f"{letter} failed for nothing: {outcome}")

    def unsettled(self):
        return [each for each in self.letters if each.outcome is None and each.sender.alive]

    def outcomes(self):
        return Counter(type(each.outcome).__name__ for each in self.letters)

    def _overdue(self, letter):
        if letter.sender.running:
            demand(letter.outcome is not None, f"{letter} outlived its timeout")

"""Targets in a live peer. Nothing may be raised, and what it reports must be fit to print."""

import json
from contextlib import suppress
from functools import cache
from random import Random
from unittest.mock import patch

from cacd_node import limits
from cacd_node.core import effects
from cacd_node.core.control.membership import JoinRequest
from cacd_node.core.group.calls import Call
from cacd_node.core.peer import Peer
from cacd_node.core.transport.chunks import Outgoing
from cacd_node.errors import Code, ProtocolError
from cacd_node.results import Receipt, Trace
from cacd_node.trust.identity import Identity
from cacd_node.wire import control
from cacd_node.wire import packet as wire
from cacd_node.wire.documents import Assignment, Neighbourhood, Record, Revocations
from cacd_node.wire.envelopes import CANCELS, REPLIES, STREAMS, service_topic
from cacd_node.wire.framing import pack
from cacd_node.wire.names import Address
from tests.fuzzing.cast import cast
from tests.fuzzing.scripts import script, steps, value_of

DOCUMENTS = {
    "assignment": Assignment,
    "record": Record,
    "revocations": Revocations,
    "neighbourhood": Neighbourhood,
}
SERVICE_TOPIC = service_topic("work", "")
PAUSES = (0.3, 1, 6, 200)  # after the script, for the timers that it has set


class Subject:
    def __init__(self, folder, *, new=False):
        join = JoinRequest(
            coordinators=(Address("coordinator", 7400),),
            identity=Identity(folder.identity.seed) if new else folder.identity,
            name=folder.name,
            any_suffix=False,
            token=cast().token,
            ephemeral=False,
            host=None,
            port=7001,
            saved_assignment=None if new else folder.assignment,
        )
        self.now, self.open, self.stopped = 0.0, set(), False
        self.core = Peer(join, self.now, Random(folder.name))
        self.outcomes = []
        self.poll()
        (self.control,) = self.open

    def link_to(self, folder):
        self.open.remove(self.control)
        self.core.closed(self.control, "it is away", self.now)
        self.link = self.core.new_id()
        self.open.add(self.link)
        self.core.connected(self.link, folder.identity.certificate, self.now)

    def send(self, dst, topic, size):
        self.core.send(dst, topic, Outgoing("ticket", [bytes(size)], self.now + 5))

    def receive(self, connection, frame):
        if connection in self.open and not self.stopped:
            self.core.received(connection, [frame], self.now)

    def poll(self):
        """The frames that it writes."""
        written = []
        while not self.stopped and (due := self.core.poll(self.now)):
            for effect in due:
                match effect:
                    case effects.Write(_, frame, tail):
                        written.append(frame + tail)
                    case effects.Dial(number, _, _):
                        self.open.add(number)
                    case effects.Close(number, _):
                        self.open.discard(number)
                    case effects.Settled(_, outcome) | effects.StreamFailed(_, outcome):
                        self._check(outcome)
                    case effects.Readable(topic):
                        assert topic.isprintable() or topic == SERVICE_TOPIC
                    case effects.Stopped(error):
                        self.stopped = True
                        assert str(error).isprintable()
        return written

    def _check(self, outcome):
        self.outcomes.append(outcome)
        assert str(outcome).isprintable()
        if isinstance(outcome, Receipt | Trace):
            assert 0 <= outcome.rtt <= self.now
        if isinstance(outcome, Receipt):
            assert 0 <= outcome.hops <= limits.MAX_TTL

    def carry_on(self):
        status = self.core.status()
        pack(status)
        assert "\\u00" not in json.dumps(status, allow_nan=False).replace("\\\\", "")
        for pause in PAUSES:
            self.now += pause
            self.poll()


class Pair:
    """A peer amid every kind of exchange with a neighbour, whose answers are then the script's."""

    def __init__(self):
        roles = cast()
        self.subject, self.other = Subject(roles.subject), Subject(roles.neighbour)
        self.sealed = []  # what the neighbour has sealed, as [kind, body]
        self._watch(self.other.core._sessions)
        self.subject.link_to(roles.neighbour)
        self.other.link_to(roles.subject)
        self.exchange()
        self.subject.send(roles.neighbour.name, "", 8)
        self.other.send(roles.subject.name, "", 8)
        self.send_notices()
        self.exchange()
        self.sealed.clear()
        self.subject.send(roles.neighbour.name, "", 8)
        self.subject.send(roles.neighbour.name, "new", 8)
        sent = self.subject.poll()
        with patch.object(self.subject.core._forwarder, "has_lost", return_value=True):
            self.subject.send(roles.neighbour.name, "by an Open", 8)
            sent += self.subject.poll()
        self.subject.core.streams.listen("", None)
        codeword = roles.assignments[roles.neighbour.name].segment.codeword
        for dst in (roles.neighbour.name, roles.distant.name, f"cw:{codeword}"):
            self.subject.core.probes.start(None, dst, 5)
        self.subject.core.offers.add(SERVICE_TOPIC)
        self.subject.core.services.start(Call("request", None, SERVICE_TOPIC, [b"\x01"], 5))
        self.unanswered = sent + self.subject.poll()

    def send_notices(self):
        """Each is about nothing that the subject knows, and goes on a channel of its own."""
        notices = {CANCELS: 1, REPLIES: [1, None, b"\x01"], STREAMS: [2, 0, "reset", "", "left"]}
        for topic, notice in notices.items():
            self.other.core.send(self.subject.core.name, topic, Outgoing("t", [pack(notice)], 5))

    def exchange(self):
        while any(written := (self.subject.poll(), self.other.poll())):
            for frames, receiver in zip(written, (self.other, self.subject), strict=True):
                for frame in frames:
                    receiver.receive(receiver.link, frame)

    def _watch(self, sessions):
        send, reply = sessions.send, sessions.reply

        def sending(session, header, body):
            (sent_kind, *address), transit = header
            self.sealed.append([sent_kind, body])
            self.send_sealed = lambda kind, body: send(session, ((kind, *address), transit), body)
            send(session, header, body)

        def replying(origin, kind, body):
            self.sealed.append([kind, body])
            self.reply_sealed = lambda kind, body: reply(origin, kind, body)
            reply(origin, kind, body)

        sessions.send, sessions.reply = sending, replying

    def tell(self, frame):
        self.subject.receive(self.subject.link, frame)
        self.subject.poll()


def _signed(step):
    """A document that the script writes out as a map gets the authority's signature."""
    fields = value_of(step)
    if isinstance(fields, dict):
        for name, kind in DOCUMENTS.items():
            if isinstance(fields.get(name), dict):
                with suppress(ValueError):  # too deep to pack
                    return pack(fields | {name: sign(kind, pack(fields[name]))})
    return step


def sign(kind, body):
    return cast().authority._key.sign(kind.PURPOSE + body) + body


def from_neighbour(data):
    pair = Pair()
    for step in steps(data):
        pair.tell(_signed(step))
    pair.subject.carry_on()
    return pair.subject


def from_new_link(data):
    subject = Subject(cast().subject)
    subject.link_to(cast().neighbour)
    for step in steps(data):
        subject.receive(subject.link, _signed(step))
        subject.poll()
    subject.carry_on()
    return subject


def _as_chunk(body):
    """Anything else is sealed as one message, which the subject must refuse."""
    with suppress(ProtocolError, ValueError):
        data = wire.decode_body(wire.Data, pack(body))
        if all(type(part) is bytes for part in data.parts):
            return data
    return body


def behind_session(data):
    pair = Pair()
    for step in steps(data):
        match value_of(step):
            case [int(kind), body]:
                seal = pair.reply_sealed if kind >= wire.FIRST_REPLY_KIND else pair.send_sealed
                seal(kind, _as_chunk(body) if kind == wire.BULK else body)
                for frame in pair.other.poll():
                    pair.tell(frame)
    pair.subject.carry_on()
    return pair.subject


def from_coordinator(data):
    subject = Subject(cast().subject, new=True)
    subject.core.connected(subject.control, cast().coordinator_certificate, 0)
    subject.send(cast().distant.name, "", 8)
    subject.core.rosters.read(None, "", None, 5)
    for step in steps(data):
        subject.receive(subject.control, _signed(step))
        subject.poll()
    subject.carry_on()
    return subject


@cache
def _honest_answers():
    pair = Pair()
    for frame in pair.unanswered:
        pair.other.receive(pair.other.link, frame)
    name = cast().subject.name
    pair.other.send(name, "", 8)
    pair.other.send(name, "new", 8)
    pair.other.core.probes.start(None, name, 5)
    pair.other.core.requests.start("ticket", name, "", b"\x01", 5)
    pair.other.core.streams.open(pair.other.core.new_id(), name, "", 5, False)
    pair.other.core.offers.add(SERVICE_TOPIC)
    pair.send_notices()
    return pair.other.poll(), pair.sealed


def _next_assignment():
    now = cast().assignments[cast().subject.name]
    return now.model_dump() | {"epoch": now.epoch + 1, "layout": now.layout + 1, "routing": "paper"}


def _zoned_assignment(*, leaf):
    near = cast().assignments[cast().neighbour.name]
    zones = {
        "public": [0, 1],
        "homes": [{"name": near.name, "key": near.key, "candidates": ["192.0.2.1:7"]}],
        "routes": [[1, [1, 2]]],
        "borders": [[1, near.name, *near.segment, False], [2, "other", 0, 4, True]],
        "across": [[2, [near.name]]],
        "leaves": [[0, "leaf"]],
    }
    return _next_assignment() | {"zones": zones, "leaf": leaf, "homes": [near.name]}


def _record_of_a_leaf():
    roles = cast()
    record = roles.authority.anchor.open(Record, roles.assignments[roles.neighbour.name].record)
    return record.model_dump() | {"leaf": True, "homes": [roles.subject.name]}


def _revoke():
    return {
        "type": "revoke",
        "revocations": {"serial": 1, "keys": [cast().distant.identity.session_key]},
    }


def neighbour_seeds():
    roles = cast()
    me, near, far = roles.subject.name, roles.neighbour.name, roles.distant.name
    mine, distant = roles.assignments[me], roles.assignments[far]

    def packet(kind, body, to=mine, layout=mine.layout, walk=()):
        return wire.Packet(kind, [far, near], 32, layout, to.name, *to.segment, walk, pack(body))

    def reply(kind, body, route=()):
        return wire.Reply(kind, route, far, pack(body))

    (caller,) = Pair().subject.core.services._callers.values()
    cookie = caller.discovery.cookie
    lookup = wire.Lookup(far, 0, b"cookie")
    answer = reply(wire.ANSWER, wire.Answer(far, 0, b"cookie", distant.record))
    pass_on = {"type": "pass_on", "name": me, "assignment": _next_assignment()}
    return [
        *_honest_answers()[0],
        script(packet(wire.LOOKUP, lookup)._replace(dst=""), packet(wire.SEEK, wire.Seek(1))),
        script(packet(wire.INITIATE, wire.Handshake(bytes(range(48)))), answer),
        script(answer, reply(wire.RESPOND, wire.Handshake(bytes(range(56))))),
        script(packet(wire.INITIATE, wire.Handshake(bytes(range(48)), bytes(range(32))))),
        wire.split_header(packet(wire.BULK, [], to=distant)._replace(body=b"")) + bytes(40),
        script(packet(wire.DATA, [], to=distant), reply(wire.ACK, [], route=[near])),
        script(reply(wire.BOUNCE, wire.Bounce(wire.LOOKUP, "", Code.OWNER_DOWN, pack(lookup)))),
        script(reply(wire.BOUNCE, wire.Bounce(wire.DATA, near, Code.NO_SESSION, bytes(8)))),
        script(pass_on, packet(wire.DATA, [], distant, mine.layout + 1, [True, 5, 4, 1])),
        script(pass_on, {"type": "dial_back"}, {"type": "dialled_back", "trouble": "refused"}),
        script(_revoke(), {"type": "refusal", "reason": "no", "final": False}),
        script(packet(wire.DISCOVER, wire.Discover("work", 0, b"cookie"))._replace(dst="")),
        script(packet(wire.DEPOSIT, wire.Deposit(mine.record))._replace(dst="")),
        script(reply(wire.VACANCY, wire.Vacancy(11, cookie, -1))),
        script(reply(wire.REGISTERED, wire.Registered("work", 1 << 20, False))),
        script(
            reply(wire.INSTANCES, wire.Instances("work", 0, cookie, b"d", [far], ["zone"], [1]))
        ),
        script({"type": "ping", "stamp": 1}, {"type": "pong", "stamp": 1}),
        script({"type": "ticket", "record": _record_of_a_leaf()}),
        *(
            script(
                pass_on | {"assignment": _zoned_assignment(leaf=leaf)},
                packet(wire.DATA, [], distant)._replace(transit=[1, 0, 0, 0, 1]),
                packet(wire.SEEK, wire.Seek(1))._replace(dst="", layout=0, transit=[0, 1, 1, 1, 0]),
            )
            for leaf in (False, True)
        ),
    ]


def new_link_seeds():
    hello = control.Hello(incarnation=1, revocations=0, serial=1).model_dump()
    return [
        script(hello, {"type": "dial_back"}),
        script(_revoke(), hello),
        script(hello, {"type": "has_policy", "serial": 9}, {"type": "wants_policy"}),
    ]


def session_seeds():
    sealed = _honest_answers()[1]
    data = next(wire.Data(*body) for kind, body in sealed if kind == wire.DATA)
    ack = next(body for kind, body in sealed if kind == wire.ACK)
    first = data._replace(total=4, parts=[b"ab"])
    second = first._replace(seq=data.seq + 1, offset=2)
    return [
        *map(script, sealed),
        script([wire.DATA, second], [wire.DATA, first]),
        script([wire.BULK, data], [wire.BULK, data._replace(seq=data.seq + 1, parts=[b"a", b"b"])]),
        script([wire.OPEN, wire.Open(1, "", 1)], [wire.DATA, data._replace(parts=[])]),
        script([wire.RESET, wire.Reset(ack.channel, "", 1.0)], [wire.ACK, ack]),
        script([wire.REJECT, wire.Reject(ack.channel, "", ack.expected - 1)]),
        script([wire.FORBID, wire.Reject(ack.channel, "", ack.expected - 1)]),
        script([wire.GO_AWAY, wire.GoAway([ack.channel], [ack.expected], 1.0)]),
        script([wire.PUNCH, wire.Punch(1, dial=True)], [wire.AGREE, wire.Punch(1, dial=False)]),
        script(*sealed),
    ]


def coordinator_seeds():
    roles = cast()
    me, far = roles.subject, roles.distant.name
    greeting = control.Greeting(authority=roles.authority.certificate, nonce=b"n").model_dump()
    welcome = {"type": "welcome", "name": me.name, "certificate": me.identity.certificate}
    assign = {"type": "assign", "assignment": roles.assignments[me.name].model_dump()}
    record = roles.authority.anchor.open(Record, roles.assignments[far].record).model_dump()
    later = _next_assignment()
    stage = {"type": "stage", "assignment": later, "spread": 1.0}
    entries = pack([[far, ["web"], "zone-0", False, 9.0, ["work"], True]])
    page = {"entries": entries, "is_whole": True, "time": 10.0}
    endings = [
        [{"type": "roll_call", "number": 1}],
        [{"type": "renewal", "certificate": me.identity.certificate}],
        [{"type": "refusal", "reason": "no", "final": True}],
        [assign, {"type": "beat", "epoch": 1, "warning": "a public peer is needed"}],
        [{"type": "measure", "number": 1, "name": far, "candidates": ["192.0.2.1:7", "[::1]:7"]}],
        [assign, stage, {"type": "switch", "epoch": later["epoch"]}],
        [assign, {"type": "found", "name": far, "record": record}, _revoke()],
        [
            assign,
            {"type": "found", "name": far, "record": b"", "absent_for": 1.0, "last_seen": 9.0},
        ],
        [{"type": "members", "number": number, **page} for number in range(1, 40)],
        [{"type": "pass_on", "name": far, "assignment": b"signed"}, {"type": "farewell"}],
    ]
    return [script(greeting, welcome, *ending) for ending in endings]

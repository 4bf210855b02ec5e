import pytest

from cacd_node import limits
from cacd_node.errors import ProtocolError
from cacd_node.wire import control
from cacd_node.wire.control import FROM_COORDINATOR, ON_LINK, TO_COORDINATOR
from cacd_node.wire.framing import pack
from cacd_node.wire.model import decode

JOIN = control.Join(
    session_key=bytes(32),
    certificate=b"",
    name="alice",
    any_suffix=False,
    key=bytes(32),
    proof=b"proof",
    secret=b"hunter2",
    incarnation=1,
    ephemeral=True,
    host=None,
    port=7401,
)


def join_with(**changes):
    return pack(JOIN.model_dump() | changes)


@pytest.mark.parametrize(
    ("direction", "message"),
    [
        (TO_COORDINATOR, JOIN),
        (TO_COORDINATOR, control.Pulse(linked=["bob"])),
        (TO_COORDINATOR, control.Leave()),
        (FROM_COORDINATOR, control.Greeting(authority=b"\xff", nonce=b"\0")),
        (FROM_COORDINATOR, control.Stage(assignment=b"signed", spread=1.5)),
        (FROM_COORDINATOR, control.Refusal(reason="no", final=True)),
        (ON_LINK, control.Hello(incarnation=1, revocations=0, serial=2)),
        (ON_LINK, control.PassOn(name="bob", assignment=b"signed")),
    ],
)
def test_a_message_comes_back_as_sent(direction, message):
    assert decode(direction, message.encode()) == message


def test_a_message_is_refused_in_the_wrong_direction():
    with pytest.raises(ProtocolError, match="malformed"):
        decode(FROM_COORDINATOR, JOIN.encode())


def test_fields_from_a_later_release_are_ignored():
    assert decode(TO_COORDINATOR, join_with(colour="blue")) == JOIN


def test_another_version_is_named_even_if_nothing_else_makes_sense():
    with pytest.raises(ProtocolError, match="protocol version 99 and the other 1"):
        decode(TO_COORDINATOR, pack({"version": 99, "type": "unheard of"}))


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("name", "Alice"),
        ("name", "alice\n"),
        ("key", bytes(31)),
        ("host", "two words"),
        ("port", 0),
        ("port", 65536),
        ("secret", ["hunter2"]),
    ],
)
def test_a_bad_field_is_named_and_no_secret_repeated(field, value):
    with pytest.raises(ProtocolError, match=f"join.{field}") as refusal:
        decode(TO_COORDINATOR, join_with(**{field: value}))
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize("value", [None, 1, "join", [], {}, {"type": []}, {"type": "join"}])
def test_other_values_are_no_messages(value):
    with pytest.raises(ProtocolError, match="malformed"):
        decode(TO_COORDINATOR, pack(value))


def test_the_fullest_pulse_fits_a_frame_and_a_longer_one_is_refused():
    names = ["n" * limits.MAX_NAME] * limits.MAX_PULSE_NAMES
    assert len(control.Pulse(linked=names).encode()) <= limits.MAX_FRAME_TO_COORDINATOR
    with pytest.raises(ProtocolError, match="too_long"):
        decode(TO_COORDINATOR, pack({"type": "pulse", "linked": [*names, "more"]}))


def test_a_refusal_cannot_drive_a_terminal():
    frame = pack({"type": "refusal", "reason": "no\n\x1b[2J", "final": True})
    assert decode(FROM_COORDINATOR, frame).reason == r"no\n\x1b[2J"

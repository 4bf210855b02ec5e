import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cacd_node import limits
from cacd_node.errors import InvalidArgument
from cacd_node.wire.names import (
    Address,
    is_name,
    name_like,
    parse_destination,
    parse_name,
    parse_topic,
    printable,
    quoted,
)

seeded = settings(derandomize=True, database=None, deadline=None)


@pytest.mark.parametrize("text", ["a", "0", "Web-1.EU_west", "n" * limits.MAX_NAME])
def test_names_ignore_case(text):
    assert parse_name(text) == text.lower()


@pytest.mark.parametrize(
    "text", ["", "-a", ".", "a b", "a/b", "bob\n", "zoë", "\N{KELVIN SIGN}", "n" * 64, None, b"bob"]
)
def test_anything_else_is_no_name(text):
    with pytest.raises(InvalidArgument, match="is not a peer name"):
        parse_name(text)


@seeded
@given(st.text(max_size=100))
def test_any_text_has_a_nearest_name_which_is_its_own_nearest(text):
    name = name_like(text)
    assert is_name(name)
    assert name_like(name) == name


def test_a_destination_is_a_name_or_a_codeword():
    assert [parse_destination(text) for text in ("Bob", "CW:0101")] == ["bob", "cw:0101"]


@pytest.mark.parametrize(
    "text", ["cw:", "cw:012", "cw:01\n", "cw:" + "0" * (limits.MAX_CODEWORD + 1)]
)
def test_a_malformed_codeword_is_refused(text):
    with pytest.raises(InvalidArgument, match="is not a codeword"):
        parse_destination(text)


@pytest.mark.parametrize("text", ["", "Zoë's topic", "t" * limits.MAX_TOPIC])
def test_a_topic_is_kept_as_written(text):
    assert parse_topic(text) == text


@pytest.mark.parametrize("text", ["a\nb", "\udcff", "t" * (limits.MAX_TOPIC + 1), None])
def test_a_topic_is_short_and_printable(text):
    with pytest.raises(InvalidArgument, match="is not a topic"):
        parse_topic(text)


@seeded
@given(st.text(st.characters(), max_size=200))
def test_no_text_reaches_a_terminal_with_control_characters(text):
    assert printable(text).isprintable()
    assert quoted(text).isprintable()
    assert len(quoted(text)) <= 72


def test_control_characters_are_written_out_and_letters_kept():
    assert printable("é\x1b[2J\n\u202e") == r"é\x1b[2J\n\u202e"


@pytest.mark.parametrize(
    ("text", "host", "port"),
    [
        ("host", "host", 7400),
        (" a.example.org:1 ", "a.example.org", 1),
        ("127.0.0.1:0", "127.0.0.1", 0),
        ("[::1]", "::1", 7400),
        ("[::1]:65535", "::1", 65535),
        (":80", "", 80),
        ("80", "", 80),
    ],
)
def test_an_address_parses_and_prints_back(text, host, port):
    address = Address.parse(text, 7400)
    assert address == (host, port)
    assert Address.parse(str(address), 1) == address


@pytest.mark.parametrize(
    "text", ["", "::1", "[::1", "http://host:1", "a b:1", "1.2.3:1", "256.0.0.1", "a..b", "h" * 64]
)
def test_a_malformed_address_is_refused(text):
    with pytest.raises(InvalidArgument, match="is not an address"):
        Address.parse(text, 7400)


@pytest.mark.parametrize(
    "port", ["", "-1", "65536", "http", "\N{ARABIC-INDIC DIGIT ONE}", "9" * 5000]
)
def test_a_malformed_port_is_refused(port):
    with pytest.raises(InvalidArgument, match="not a number from 0 to 65535"):
        Address.parse(f"host:{port}", 7400)


@pytest.mark.parametrize(
    ("host", "wildcard", "loopback"),
    [
        ("", True, False),
        ("0.0.0.0", True, False),
        ("::", True, False),
        ("localhost", False, True),
        ("127.9.9.9", False, True),
        ("::1", False, True),
        ("example.org", False, False),
    ],
)
def test_wildcards_and_loopback_are_recognised(host, wildcard, loopback):
    assert (Address(host, 1).is_wildcard, Address(host, 1).is_loopback) == (wildcard, loopback)

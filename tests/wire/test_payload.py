import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cacd_node import limits
from cacd_node.errors import InvalidArgument, PayloadTooLarge, ProtocolError
from cacd_node.wire.payload import decode_payload, encode_payload

keys = st.integers(-(1 << 63), (1 << 64) - 1) | st.text() | st.binary()
values = st.recursive(
    st.none() | st.booleans() | st.floats(allow_nan=False) | keys,
    lambda inner: st.lists(inner) | st.dictionaries(keys, inner),
    max_leaves=10,
)


def holding_itself():
    loop = []
    loop.append(loop)
    return loop


@settings(derandomize=True, database=None, deadline=None)
@given(values)
def test_any_msgpack_value_comes_back_with_its_types(payload):
    assert repr(decode_payload(encode_payload(payload))) == repr(payload)


def test_the_limit_is_exact_for_bytes():
    assert len(decode_payload(encode_payload(bytes(limits.MAX_PAYLOAD)))) == limits.MAX_PAYLOAD
    with pytest.raises(PayloadTooLarge, match="16,777,217 bytes, over the limit of 16 MiB"):
        encode_payload(bytes(limits.MAX_PAYLOAD + 1))


def test_the_limit_counts_all_parts_of_a_value():
    with pytest.raises(PayloadTooLarge):
        encode_payload([bytes(limits.MAX_PAYLOAD // 2)] * 3)


@pytest.mark.parametrize(
    "payload", [object(), {1}, 1 << 64, "\udcff", {(1, 2): 3}, holding_itself()]
)
def test_the_sender_is_told_of_a_value_that_could_not_arrive(payload):
    with pytest.raises(InvalidArgument, match="msgpack cannot carry this payload"):
        encode_payload(payload)


@pytest.mark.parametrize("packed", [b"", b"\xc1", b"\x01\x02", b"\xdd\xff\xff\xff\xff"])
def test_a_damaged_payload_is_a_protocol_error_with_a_cause(packed):
    with pytest.raises(ProtocolError, match=r"\w"):
        decode_payload(packed)

from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cacd_node.errors import ProtocolError
from cacd_node.wire.framing import HEARTBEAT, LENGTH, FrameReader, pack, unpack

seeded = settings(derandomize=True, database=None, deadline=None)


def framed(*frames):
    return b"".join(LENGTH.pack(len(frame)) + frame for frame in frames)


@seeded
@given(st.lists(st.binary(max_size=40), max_size=8), st.lists(st.integers(0, 350), max_size=12))
def test_each_frame_comes_out_with_its_last_byte_however_the_stream_is_cut(frames, cuts):
    stream, reader, read = framed(*frames), FrameReader(40), []
    ends = [len(framed(*frames[: index + 1])) for index in range(len(frames))]
    for start, stop in pairwise([0, *sorted(cuts), max([len(stream), *cuts])]):
        read += reader.feed(stream[start:stop])
        assert read == [frame for frame, end in zip(frames, ends, strict=True) if end <= stop]
    assert read == frames


def test_heartbeats_survive_arriving_byte_by_byte():
    reader = FrameReader(8)
    stream = framed(HEARTBEAT, b"x", HEARTBEAT)
    assert [frame for byte in stream for frame in reader.feed(bytes([byte]))] == [b"", b"x", b""]


def test_a_frame_at_the_limit_passes():
    assert FrameReader(5).feed(framed(b"12345")) == [b"12345"]


@pytest.mark.parametrize("cut", range(4))
def test_a_long_frame_is_refused_on_its_header_alone(cut):
    reader, header = FrameReader(5), LENGTH.pack(6)
    assert reader.feed(header[:cut]) == []
    with pytest.raises(ProtocolError, match="6 bytes is over the limit of 5"):
        reader.feed(header[cut:])


@pytest.mark.parametrize(
    "data",
    [
        pytest.param(b"", id="empty"),
        pytest.param(b"\xc1", id="reserved byte"),
        pytest.param(pack("text")[:-1], id="cut short"),
        pytest.param(pack(1) + pack(2), id="two values"),
        pytest.param(b"\xa1\xff", id="not UTF-8"),
        pytest.param(pack({1: 2}), id="number as key"),
        pytest.param(pack([0] * 5), id="too many items"),
        pytest.param(pack(dict.fromkeys("abcde")), id="too many keys"),
        pytest.param(b"\xdd\xff\xff\xff\xff", id="huge declared array"),
        pytest.param(b"\x91" * 5000 + b"\0", id="deep nesting"),
    ],
)
def test_bad_msgpack_is_a_protocol_error(data):
    with pytest.raises(ProtocolError, match="not valid msgpack"):
        unpack(data, max_items=4)

import asyncio
import socket

import pytest

from cacd_node.wire.framing import LENGTH
from cacd_node.wire.stream import FrameStream

MAX_FRAME = 4096
QUEUE_BYTES = 16 * 1024


@pytest.fixture
async def ends():
    """A stream, the raw socket at its other end, and the reason that it gives on closing."""
    loop = asyncio.get_running_loop()
    near, far = socket.socketpair()
    far.setblocking(False)
    _, stream = await loop.create_connection(
        lambda: FrameStream(MAX_FRAME, lambda opened: None, QUEUE_BYTES), sock=near
    )
    reason = loop.create_future()
    stream.on_close = reason.set_result
    with far:
        yield stream, far, reason
        stream.abort()
        await stream.closed


def fill(stream):
    frames = [number.to_bytes(4) * 256 for number in range(10_000)]
    accepted = [frame for frame in frames if stream.write(frame)]
    assert 0 < len(accepted) < len(frames)
    return accepted


async def test_a_full_queue_refuses_frames_and_still_sends_all_that_it_took(ends):
    stream, far, _ = ends
    expected = b"".join(LENGTH.pack(len(frame)) + frame for frame in fill(stream))
    read = b""
    while len(read) < len(expected):
        read += await asyncio.get_running_loop().sock_recv(far, 1 << 20)
    assert read == expected


async def test_closing_sends_what_is_queued(ends):
    stream, far, _ = ends
    stream.write(b"bye")
    stream.close()
    await stream.closed
    assert far.recv(100) == LENGTH.pack(3) + b"bye"


async def test_closing_ends_although_the_other_side_never_reads(ends):
    stream, _, reason = ends
    fill(stream)
    stream.close()
    assert await asyncio.wait_for(reason, 30)


async def test_a_frame_over_the_limit_closes_the_connection_with_the_cause(ends):
    _, far, reason = ends
    far.send(LENGTH.pack(MAX_FRAME + 1))
    assert "over the limit" in await reason


async def test_frames_arrive_before_the_other_sides_close(ends):
    stream, far, reason = ends
    frames = []
    stream.on_frames = frames.extend
    far.send(LENGTH.pack(2) + b"hi")
    far.close()
    assert await reason == "closed by the other side"
    assert frames == [b"hi"]

"""Reads a file or pipe as it grows, and makes a payload of each line."""

import asyncio
import json
import math
import os
from collections.abc import AsyncIterator
from typing import Any, NamedTuple

from cacd_node import limits
from cacd_node.errors import InvalidArgument, PayloadTooLarge
from cacd_node.wire.names import quoted
from cacd_node.wire.payload import encode_payload
from cacd_tools.records import is_record, payload_of

_READ = 64 * limits.KIB
_LONGEST_JSON = 8 * limits.MAX_PAYLOAD  # one byte of msgpack can take seven: "false, "


class Line(NamedTuple):
    number: int
    payload: Any
    size: int


async def payloads_in(descriptor: int, *, as_json: bool) -> AsyncIterator[Line]:
    """Raises at the first line that cannot be sent, before any later one is."""
    number = 1
    try:
        async for text in _lines(descriptor, _LONGEST_JSON if as_json else limits.MAX_PAYLOAD):
            if not as_json:
                yield Line(number, text, len(text))
            elif text.strip():
                payload = _parse(text)
                yield Line(number, payload, len(encode_payload(payload)))
            number += 1
    except InvalidArgument as error:
        raise InvalidArgument(f"line {number}: {error}") from None


async def _lines(descriptor: int, longest: int) -> AsyncIterator[bytes]:
    begun = bytearray()
    while data := await _read(descriptor):
        first, *others = data.split(b"\n")
        begun += first
        if len(begun) > longest:
            raise PayloadTooLarge(f"it is over the limit of {longest // limits.MIB} MiB")
        if others:
            for line in (bytes(begun), *others[:-1]):
                yield line
            begun = bytearray(others[-1])
    if begun:
        yield bytes(begun)


async def _read(descriptor: int) -> bytes:
    """The descriptor stays blocking, because the shell may share it."""
    loop, readable = asyncio.get_running_loop(), asyncio.Event()
    try:
        loop.add_reader(descriptor, readable.set)
    except PermissionError:  # a file, which is always readable
        await asyncio.sleep(0)
    else:
        try:
            await readable.wait()
        finally:
            loop.remove_reader(descriptor)
    return os.read(descriptor, _READ)


def _parse(text: bytes) -> Any:
    try:
        value = json.loads(text.decode("utf-8-sig"), parse_float=_finite, parse_constant=_finite)
    except UnicodeDecodeError as error:
        raise InvalidArgument(f"not UTF-8, at byte {error.start + 1}") from None
    except json.JSONDecodeError as error:
        cause = error.msg.removesuffix(" at")
        raise InvalidArgument(f"not JSON, at column {error.colno}: {cause}") from None
    except RecursionError:
        raise InvalidArgument("the value is nested too deeply") from None
    except ValueError as error:
        raise InvalidArgument(str(error)) from None
    return payload_of(value) if is_record(value) else value


def _finite(text: str) -> float:
    """Python would take NaN, and would turn 1e999 into infinity."""
    if not math.isfinite(number := float(text)):
        raise ValueError(f"{quoted(text)} is not a finite number")
    return number

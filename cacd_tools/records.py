"""A message as a JSON object that loses nothing: `recv --json` writes it, and `send` reads it."""

import base64
import json
from contextlib import suppress
from typing import Any

from cacd_node import Message
from cacd_node.errors import InvalidArgument, ProtocolError
from cacd_node.wire.framing import pack
from cacd_node.wire.names import quoted
from cacd_node.wire.payload import decode_payload

_KEYS = frozenset({"src", "topic", "encoding", "payload"})


def record_of(message: Message) -> dict[str, Any]:
    encoding, payload = _encoded(message.payload)
    record = {"src": message.src, "topic": message.topic, "encoding": encoding, "payload": payload}
    return {**record, "request": True} if message.expects_reply else record


def is_record(value: Any) -> bool:
    return isinstance(value, dict) and value.keys() >= _KEYS


def payload_of(record: dict[str, Any]) -> Any:
    encoding, payload = record["encoding"], record["payload"]
    if encoding == "json":
        return payload
    if encoding not in ("utf-8", "base64", "msgpack"):
        raise InvalidArgument(f"the encoding {quoted(encoding)} is unknown")
    if not isinstance(payload, str):
        raise InvalidArgument(f"a payload in {encoding} is a string")
    try:
        if encoding == "utf-8":
            return payload.encode()
        data = base64.b64decode(payload, validate=True)
        return data if encoding == "base64" else decode_payload(data)
    except (ValueError, ProtocolError) as error:
        raise InvalidArgument(f"the payload is not valid {encoding}: {error}") from None


def exact_json(payload: Any) -> str | None:
    """Returns None if JSON would lose something, such as bytes, NaN or a numeric key."""
    with suppress(TypeError, ValueError, RecursionError):
        text = json.dumps(payload, allow_nan=False, ensure_ascii=False)
        if json.loads(text) == payload:
            return text
    return None


def _encoded(payload: Any) -> tuple[str, Any]:
    if isinstance(payload, bytes):
        with suppress(UnicodeDecodeError):
            return "utf-8", payload.decode()
        return "base64", base64.b64encode(payload).decode()
    if exact_json(payload):
        return "json", payload
    return "msgpack", base64.b64encode(pack(payload)).decode()

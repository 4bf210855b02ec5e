"""Pickles a large value as many small pieces, so that no one of them holds the event loop.

The first has the value, with each iterator and each long list or dict left empty. The others fill
those. An iterator arrives as a list.
"""

import pickle
from collections.abc import Iterator
from io import BytesIO
from itertools import islice
from typing import Any

from cacd_node.wire.framing import LENGTH

_ITEMS = 200  # in a piece


def pieces_of(value: object) -> Iterator[bytes]:
    """Each begins with its length, and the last is empty."""
    parts: list[Any] = []

    class Outline(pickle.Pickler):
        def persistent_id(self, part: Any) -> bool | None:
            if isinstance(part, Iterator) or (type(part) in (list, dict) and len(part) > _ITEMS):
                parts.append(part)
                return type(part) is dict
            return None

    Outline(first := BytesIO()).dump(value)
    yield _framed(first.getvalue())
    for index, part in enumerate(parts):
        items = iter(part.items() if type(part) is dict else part)
        while some := list(islice(items, _ITEMS)):
            yield _framed(pickle.dumps((index, some)))
    yield _framed(b"")


def _framed(piece: bytes) -> bytes:
    return LENGTH.pack(len(piece)) + piece


class Assembly:
    """`value` is whole once every piece has been added."""

    def __init__(self, first: bytes) -> None:
        parts: list[Any] = []

        class Outline(pickle.Unpickler):
            def persistent_load(self, is_dict: bool) -> Any:
                parts.append({} if is_dict else [])
                return parts[-1]

        self._parts, self.value = parts, Outline(BytesIO(first)).load()

    def add(self, piece: bytes) -> None:
        index, items = pickle.loads(piece)
        part = self._parts[index]
        part.update(items) if type(part) is dict else part.extend(items)

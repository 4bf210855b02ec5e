"""An assignment, without the parts that its peer has from the one before.

The signature is that of the whole, so the peer checks, saves and uses a whole assignment as ever.
"""

from collections.abc import Container
from typing import Any

from cacd_node import limits
from cacd_node.errors import ProtocolError
from cacd_node.wire.framing import pack, unpack

Fields = dict[str, Any]  # Its `neighbours` are packed already, and by name.

_LARGE = ("record", "neighbourhood", "zones")  # fields that are left out if they are the same


def packed(fields: Fields) -> bytes:
    """The neighbours come last, so that they can be appended in place of an empty array."""
    others, neighbours = dict(fields), fields["neighbours"]
    del others["neighbours"]
    header = pack([None] * len(neighbours))[: -len(neighbours) or None]
    return b"".join([pack(others | {"neighbours": ()})[:-1], header, *neighbours.values()])


def difference(fields: Fields, held: Container[int]) -> tuple[bytes, list[int]]:
    """Also returns the hashes of its parts, which are what is `held` for the next one."""
    large = {key: hash((key, pack(fields[key]))) for key in _LARGE}
    short = {key: part for key, part in fields.items() if large.get(key) not in held}
    neighbours, serves = fields["neighbours"], fields["serves"]
    short["neighbours"] = {
        name: pack(name) if hash(part) in held else part for name, part in neighbours.items()
    }
    short["serves"] = {name: None if hash(part) in held else part for name, part in serves.items()}
    return packed(short), [*large.values(), *map(hash, [*neighbours.values(), *serves.values()])]


def whole(short: bytes, before: bytes) -> bytes:
    """Both are packed, without their signatures."""
    try:
        old, new = (unpack(each, limits.MAX_CONTROL_ITEMS) for each in (before, short))
        contacts = {each["name"]: each for each in old["neighbours"]}
        new["neighbours"] = [
            contacts[each] if type(each) is str else each for each in new["neighbours"]
        ]
        new["serves"] = {
            name: record or old["serves"][name] for name, record in new["serves"].items()
        }
        return pack(old | new)
    except (AttributeError, KeyError, TypeError, ValueError):
        raise ProtocolError("a difference from an assignment that it has not sent") from None

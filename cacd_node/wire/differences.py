"""An assignment, without the parts that its peer has from the one before.

The signature is that of the whole, so the peer checks, saves and uses a whole assignment as ever.
"""

from collections.abc import Container
from typing import Any

from cacd_node import limits
from cacd_node.errors import ProtocolError
from cacd_node.wire.framing import pack, unpack

Fields = dict[str, Any]

_LARGE = ("record", "neighbourhood", "zones")  # fields that are left out if they are the same


def difference(fields: Fields, held: Container[int]) -> tuple[bytes, list[int]]:
    """Also returns the hashes of its parts, which are what is `held` for the next one."""
    hashes = []

    def is_held(field: str, part: object) -> bool:
        hashes.append(hash((field, pack(part))))
        return hashes[-1] in held

    short = {
        key: part for key, part in fields.items() if key not in _LARGE or not is_held(key, part)
    }
    short["neighbours"] = [
        each["name"] if is_held("neighbours", each) else each for each in fields["neighbours"]
    ]
    short["serves"] = {
        name: None if is_held("serves", record) else record
        for name, record in fields["serves"].items()
    }
    return pack(short), hashes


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

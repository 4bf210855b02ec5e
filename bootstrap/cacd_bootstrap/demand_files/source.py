"""From a path to its text."""

import gzip
import io
import zlib
from pathlib import Path

from cacd_bootstrap.demand_files import limits
from cacd_node.errors import InvalidArgument
from cacd_node.process.text import decode_text

_GZIP = b"\x1f\x8b"
_OTHER_FORMATS = {
    b"PK\x03\x04": "a workbook or a zip archive: save the table as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook: save the table as CSV",
    b"\xfd7zXZ": "packed with xz: unpack it, or use gzip",
    b"\x28\xb5\x2f\xfd": "packed with zstd: unpack it, or use gzip",
    b"BZh9": "packed with bzip2: unpack it, or use gzip",
    b"%%MatrixMarket": "in Matrix Market format: write it as src,dst,weight rows",
}


def read_text(path: Path) -> str:
    """Gzip is known by its content, not its name. Pipes work, since nothing seeks."""
    with path.expanduser().open("rb") as file:
        raw = _bounded(file)
    if raw.startswith(_GZIP):
        raw = _unpacked(raw)
    for signature, advice in _OTHER_FORMATS.items():
        if raw.startswith(signature):
            raise InvalidArgument(f"it is {advice}")
    # Joined files leave byte order marks in the middle, and DOS tools a Ctrl-Z at the end.
    return decode_text(raw).replace("\ufeff", "").removesuffix("\x1a")


def _unpacked(raw: bytes) -> bytes:
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(raw)) as file:
            return _bounded(file)
    except EOFError:
        raise InvalidArgument("its gzip data is cut short") from None
    except (gzip.BadGzipFile, zlib.error):
        raise InvalidArgument("its gzip data is damaged") from None


def _bounded(file: io.BufferedIOBase) -> bytes:
    raw = file.read(limits.MAX_BYTES + 1)
    if len(raw) > limits.MAX_BYTES:
        raise InvalidArgument(f"it holds more than the limit of {limits.MAX_BYTES:,} bytes")
    return raw

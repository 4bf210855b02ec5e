"""From a path to its text."""

import gzip
import io
import re
import zlib
from pathlib import Path

from cacd_bootstrap.demand_files import limits
from cacd_bootstrap.demand_files.table import RowError
from cacd_node.errors import InvalidArgument
from cacd_node.process.folder import user_path
from cacd_node.process.text import decode_text

_GZIP = b"\x1f\x8b"
_SURELY_UTF8 = re.compile(rb"\xc3[\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}[\xe0-\xef]|\xef\xbb\xbf")
_OTHER_FORMATS = {
    b"PK\x03\x04": "a workbook or a zip archive: save the table as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook: save the table as CSV",
    b"\xfd7zXZ": "packed with xz: unpack it, or use gzip",
    b"\x28\xb5\x2f\xfd": "packed with zstd: unpack it, or use gzip",
    b"BZh9": "packed with bzip2: unpack it, or use gzip",
    b"%%MatrixMarket": "in Matrix Market format: write it as src,dst,weight rows",
}


def read_text(path: Path, notes: list[str]) -> str:
    """Gzip is known by its content, not its name. Pipes work, since nothing seeks."""
    with user_path(path).open("rb") as file:
        raw = _bounded(file)
    if raw.startswith(_GZIP):
        raw = _unpacked(raw)
    for signature, advice in _OTHER_FORMATS.items():
        if raw.startswith(signature):
            raise InvalidArgument(f"it is {advice}")
    text = decode_text(raw)
    if b"\0" not in raw:  # text with NULs is UTF-16
        _check_utf8(raw, notes)
    # Joined files leave byte order marks in the middle, and DOS tools a Ctrl-Z at the end.
    return text.replace("\ufeff", "").removesuffix("\x1a")


def _check_utf8(raw: bytes, notes: list[str]) -> None:
    """In a file of two encodings, one name would become two peers."""
    try:
        raw.decode()
    except UnicodeDecodeError as error:
        if _SURELY_UTF8.search(raw):
            line = raw.count(b"\n", 0, error.start) + 1
            raise RowError(line, "it is not UTF-8, as other parts of the file are") from None
        notes.append("it is not UTF-8, so read it as Windows-1252")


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

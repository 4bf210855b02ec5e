"""Where an export goes: standard output, or a file that is replaced whole or not at all."""

import errno
import os
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from cacd_node.errors import CacdError, InvalidArgument
from cacd_node.wire.stream import describe

STANDARD_OUTPUT = Path("-")


def check_writable(path: Path) -> None:
    """Fails now, rather than after a long computation, and leaves nothing behind."""
    if path == STANDARD_OUTPUT:
        return
    try:
        if path.is_dir():
            raise OSError(errno.EISDIR, os.strerror(errno.EISDIR))
        if path.exists() and not os.access(path, os.W_OK):
            raise OSError(errno.EACCES, os.strerror(errno.EACCES))
        if not _is_stream(path):
            with _draft_beside(real_path(path)):
                pass
    except OSError as error:
        raise InvalidArgument(f"cannot write {path}: {describe(error)}") from None


def write_lines(path: Path, lines: Iterable[str]) -> None:
    ended = (f"{line}\n" for line in lines)
    if path == STANDARD_OUTPUT:
        sys.stdout.writelines(ended)
        return
    try:
        if _is_stream(path):
            with path.open("w", encoding="utf-8") as stream:
                stream.writelines(ended)
        else:
            _replace(real_path(path), ended)
    except OSError as error:
        raise CacdError(f"cannot write {path}: {describe(error)}") from None


def real_path(path: Path) -> Path:
    """Unlike `Path.resolve` before Python 3.13, raises nothing for a loop of links."""
    return Path(os.path.realpath(path))


def _is_stream(path: Path) -> bool:
    """A pipe or a device, which must be written to and never replaced."""
    return path.exists() and not path.is_file()


def _replace(target: Path, content: Iterable[str]) -> None:
    with _draft_beside(target) as draft:
        with draft.open("w", encoding="utf-8") as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.writelines(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)


@contextmanager
def _draft_beside(target: Path) -> Iterator[Path]:
    draft = target.with_name(f".cacd-{secrets.token_hex(8)}")
    draft.touch(exist_ok=False)  # tempfile would ignore the user's umask
    try:
        yield draft
    finally:
        draft.unlink(missing_ok=True)

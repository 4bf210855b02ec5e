"""The default store: one SQLite file, private to its owner."""

import logging
import os
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from cacd_bootstrap import limits
from cacd_bootstrap.files import FORMAT_KEYS, FORMATS, PLAIN_FORMAT, format_of
from cacd_bootstrap.store.protocol import Damaged, Unavailable
from cacd_node.errors import StateError
from cacd_node.process.folder import is_present
from cacd_node.wire.stream import describe

log = logging.getLogger(__name__)

FORMAT_VERSION = int(FORMATS[-1])

_VALUES = 998  # in one statement; old releases of SQLite take 999
_SIDE_FILES = ("-journal", "-wal", "-shm")
_SCHEMA = f"""
CREATE TABLE entries (key TEXT PRIMARY KEY, value BLOB NOT NULL) WITHOUT ROWID;
PRAGMA user_version = {int(PLAIN_FORMAT)};
"""
_DURABLY = "PRAGMA synchronous = EXTRA; PRAGMA fullfsync = ON;"
_PATIENTLY = f"PRAGMA busy_timeout = {limits.SQLITE_BUSY_TIMEOUT * 1000:.0f};"
_FOR_SERVING = f"PRAGMA journal_mode = WAL; BEGIN IMMEDIATE; ROLLBACK; {_PATIENTLY}"


class SqliteStore:
    """A running coordinator's file is in WAL mode, in which no reader holds up a commit.

    Each commit is also moved into the file at once, so that is the whole state unless a reader
    pins the log. Backups keep the rollback journal, and are one file.
    """

    def __init__(self, path: Path, *, only_to_read: bool = False, serves: bool = False) -> None:
        self._path = path
        self._has_warned = self._serves = False
        with self._failing_to("open"):
            if only_to_read:
                path.open("rb").close()  # SQLite would create it, or not say what is wrong
            elif is_present(path):
                path.chmod(0o600)  # it holds the authority's key, and a copy may be readable
            else:
                _create(path)
            # A coordinator that finds a lock at its start says so at once, and tries again.
            timeout = limits.CAMPAIGN_INTERVAL if serves else limits.SQLITE_BUSY_TIMEOUT
            self._database = sqlite3.connect(
                _uri_of(path, only_to_read), timeout=timeout, check_same_thread=False, uri=True
            )
            try:
                self._check()
                self._database.executescript(_DURABLY + (_FOR_SERVING if serves else ""))
            except BaseException:
                self.close()
                raise
        self._serves = serves

    def __str__(self) -> str:
        return str(self._path)

    def load(self) -> dict[str, bytes]:
        query = "SELECT CAST(key AS TEXT), CAST(value AS BLOB) FROM entries"
        with self._failing_to("read"):
            return dict(self._database.execute(query))

    def commit(self, changes: Mapping[str, bytes | None]) -> None:
        written = [each for pair in changes.items() if pair[1] is not None for each in pair]
        deleted = [key for key, value in changes.items() if value is None]
        with self._failing_to("write"), self._database:
            # Each statement has to win the interpreter back from a busy loop, so they are few.
            for first in range(0, len(written), _VALUES):
                rows = ", ".join(["(?, ?)"] * (len(some := written[first : first + _VALUES]) // 2))
                self._database.execute(f"INSERT OR REPLACE INTO entries VALUES {rows}", some)
            for first in range(0, len(deleted), _VALUES):
                keys = deleted[first : first + _VALUES]
                marks = ", ".join("?" * len(keys))
                self._database.execute(f"DELETE FROM entries WHERE key IN ({marks})", keys)
            if FORMAT_KEYS & changes.keys():
                marks = ", ".join("?" * len(FORMAT_KEYS))
                query = f"SELECT key FROM entries WHERE key IN ({marks})"
                found = {key for (key,) in self._database.execute(query, [*FORMAT_KEYS])}
                self._database.execute(f"PRAGMA user_version = {int(format_of(found))}")
        with suppress(sqlite3.Error):  # The commit stands, and the next tries again.
            self._checkpoint()

    def _checkpoint(self) -> None:
        self._database.execute("PRAGMA busy_timeout = 0")
        try:
            _, pages, _ = self._database.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()
        finally:
            self._database.execute(_PATIENTLY)
        is_long = pages > limits.SQLITE_LOG_PAGES
        if is_long and not self._has_warned:
            log.warning("%s-wal grows, because another program keeps a read of it open", self)
        self._has_warned = is_long

    def confirm(self) -> None:
        """The lock on the state folder lasts as long as the process."""

    def close(self) -> None:
        if self._serves:
            # Release 0.1.0 would stay in WAL mode, and takes the one file for the whole state.
            with suppress(sqlite3.Error):
                self._database.executescript(
                    "PRAGMA busy_timeout = 0; PRAGMA journal_mode = DELETE"
                )
        self._database.close()

    def _check(self) -> None:
        (version,) = self._database.execute("PRAGMA user_version").fetchone()
        if version > FORMAT_VERSION:
            raise StateError(
                f"{self} has format {version}, from a later release; this one reads "
                f"up to format {FORMAT_VERSION}"
            )
        (verdict,) = self._database.execute("PRAGMA integrity_check(1)").fetchone()
        if version < int(PLAIN_FORMAT) or verdict != "ok":
            raise Damaged(f"{self} is damaged; restore it from a backup")

    @contextmanager
    def _failing_to(self, verb: str) -> Iterator[None]:
        try:
            yield
        except (sqlite3.OperationalError, OSError) as error:
            if getattr(error, "sqlite_errorcode", 0) & 0xFF == sqlite3.SQLITE_BUSY:
                raise Unavailable(f"another program has locked {self}") from None
            raise StateError(f"cannot {verb} {self}: {describe(error)}") from None
        except (sqlite3.Error, UnicodeDecodeError) as error:
            raise Damaged(f"{self} is damaged ({error}); restore it from a backup") from None


def _uri_of(path: Path, only_to_read: bool) -> str:
    """SQLite reads a file in WAL mode only with side files, which a read-only mount cannot get."""
    real = path.resolve()
    is_frozen = only_to_read and not os.access(real.parent, os.W_OK)
    is_whole = is_frozen and not any(is_present(Path(f"{real}{each}")) for each in _SIDE_FILES)
    return real.as_uri() + ("?immutable=1" if is_whole else "")


def remove_side_files(path: Path) -> None:
    """SQLite would apply those of a file that is gone to the next one of that name."""
    for suffix in _SIDE_FILES:
        Path(f"{path}{suffix}").unlink(missing_ok=True)


def _create(path: Path) -> None:
    """The file appears whole, so an empty one is known to be damaged rather than new."""
    draft = path.with_name(f"{path.name}.new")
    draft.unlink(missing_ok=True)
    remove_side_files(draft)
    remove_side_files(path)
    draft.touch(0o600)
    with closing(sqlite3.connect(draft)) as database:
        database.executescript(_SCHEMA)
    draft.replace(path)

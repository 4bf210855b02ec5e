"""A daemon's log: one line for each event, as text or as JSON."""

import json
import logging
import os
import sys
from datetime import UTC, datetime
from types import TracebackType

from cacd_node.wire.names import printable

_SYSLOG_LEVELS = {"DEBUG": 7, "INFO": 6, "WARNING": 4, "ERROR": 3}
_SYSLOG_CRITICAL = 2


class _Text(logging.Formatter):
    """Whatever a message or an exception quotes, it cannot forge a line or drive a terminal."""

    def format(self, record: logging.LogRecord) -> str:
        record.message, record.asctime = record.getMessage(), self.formatTime(record)
        lines = [self.formatMessage(record)]
        if record.exc_info:
            lines += (f"    {line}" for line in self.formatException(record.exc_info).split("\n"))
        return "\n".join(map(printable, lines))


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        event = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            event["traceback"] = self.formatException(record.exc_info)
        return json.dumps(event)


class _Journal(logging.Formatter):
    """The journal takes each line's level from a prefix, which it removes."""

    def __init__(self, inner: logging.Formatter) -> None:
        super().__init__()
        self._inner = inner

    def format(self, record: logging.LogRecord) -> str:
        level = _SYSLOG_LEVELS.get(record.levelname, _SYSLOG_CRITICAL)
        return "\n".join(f"<{level}>{line}" for line in self._inner.format(record).split("\n"))


def log_to_stderr(level: str, style: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_formatter(style))
    logging.basicConfig(level=level.upper(), handlers=[handler])
    # Python would write warnings and crashes past the formatter.
    logging.captureWarnings(True)
    sys.excepthook = _log_crash


def _formatter(style: str) -> logging.Formatter:
    if _stderr_is_the_journal():  # the journal adds the time itself
        return _Journal(_Json() if style == "json" else _Text())
    return _Json() if style == "json" else _Text("%(asctime)s %(levelname)-7s %(message)s")


def _log_crash(kind: type[BaseException], error: BaseException, at: TracebackType | None) -> None:
    logging.getLogger("cacd").critical("stopped by a bug", exc_info=(kind, error, at))


def _stderr_is_the_journal() -> bool:
    """Children inherit the variable even when their output goes elsewhere."""
    if "JOURNAL_STREAM" not in os.environ or sys.stderr is None:
        return False
    stream = os.fstat(sys.stderr.fileno())
    return os.environ["JOURNAL_STREAM"] == f"{stream.st_dev}:{stream.st_ino}"

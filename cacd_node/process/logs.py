"""A daemon's log: one line for each event, as text or as JSON."""

import json
import logging
import os
import sys
from datetime import UTC, datetime

from cacd_node.wire.names import printable

_SYSLOG_LEVELS = {"DEBUG": 7, "INFO": 6, "WARNING": 4, "ERROR": 3}


class _OneLine(logging.Formatter):
    """Whatever a message quotes, it cannot forge a line or drive a terminal."""

    def formatMessage(self, record: logging.LogRecord) -> str:  # noqa: N802
        return printable(super().formatMessage(record))


class _Journal(_OneLine):
    """The journal adds the time itself, and takes the level from a prefix."""

    def format(self, record: logging.LogRecord) -> str:
        return f"<{_SYSLOG_LEVELS.get(record.levelname, 2)}>{super().format(record)}"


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


def log_to_stderr(level: str, style: str) -> None:
    handler = logging.StreamHandler()
    if style == "json":
        handler.setFormatter(_Json())
    elif _stderr_is_the_journal():
        handler.setFormatter(_Journal())
    else:
        handler.setFormatter(_OneLine("%(asctime)s %(levelname)-7s %(message)s"))
    logging.basicConfig(level=level.upper(), handlers=[handler])


def _stderr_is_the_journal() -> bool:
    """Children inherit the variable even when their output goes elsewhere."""
    if "JOURNAL_STREAM" not in os.environ or sys.stderr is None:
        return False
    stream = os.fstat(sys.stderr.fileno())
    return os.environ["JOURNAL_STREAM"] == f"{stream.st_dev}:{stream.st_ino}"

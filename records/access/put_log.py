"""The put log: a line of JSON for each put, saying who changed what, from where, and from which value."""

from __future__ import annotations

import json
import logging
import math
import sys
from datetime import datetime
from logging.handlers import RotatingFileHandler
from pathlib import Path
from typing import TYPE_CHECKING, Any, Final

import numpy as np

from records.core.channel import Channel
from records.core.convert import CHOICES, Dbf, decode
from records.core.errors import DatabaseError

if TYPE_CHECKING:
    from records.core.access import ClientIdentity

log = logging.getLogger(__name__)

FORMAT: Final = 1
MAX_BYTES: Final = 50 << 20  # of a file, before it becomes NAME.1
OLD_FILES: Final = 9
MAX_ELEMENTS: Final = 20
MAX_TEXT: Final = 1024


class _File(RotatingFileHandler):
    failing = False

    def handleError(self, record: logging.LogRecord) -> None:
        """A full disk is reported once, and stops no put."""
        if not self.failing:
            log.error("cannot write the put log %s: %s", self.baseFilename, sys.exception())
        self.failing = True


class PutLog:
    """Appends a line to the log file for each put that it is told of."""

    def __init__(self, path: Path) -> None:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._file = _File(path, maxBytes=MAX_BYTES, backupCount=OLD_FILES, encoding="ascii")
        except OSError as error:
            raise DatabaseError(f"cannot open the put log {path}: {error.strerror}") from None

    def close(self) -> None:
        try:
            self._file.close()
        except OSError as error:
            log.error("the end of the put log %s is lost: %s", self._file.baseFilename, error)

    def note(self, client: ClientIdentity, channel: Channel, value: Any) -> None:
        """Called before `value` is written."""
        entry = {
            "time": datetime.now().astimezone().isoformat(timespec="milliseconds"),
            "user": client.user,
            "host": client.host,
            "address": client.address,
            "pv": channel.name,
            "old": _shown(channel, channel.read()),
            "new": _shown(channel, value),
            "format": FORMAT,
        }
        self._file.handle(logging.makeLogRecord({"msg": json.dumps(entry)}))


def _shown(channel: Channel, value: Any) -> Any:
    """A value as JSON can hold it, and as an operator would recognise it."""
    if isinstance(value, np.ndarray):
        if channel.dbf is Dbf.CHAR and value.itemsize == 1:
            text = decode(value[:MAX_TEXT].tobytes())
            if text.isprintable() and len(value) <= MAX_TEXT and not value[len(text.encode()) :].any():
                return text
        first = [_shown(channel, item) for item in value[:MAX_ELEMENTS].tolist()]
        return first if len(value) <= MAX_ELEMENTS else {"first": first, "count": len(value)}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if channel.dbf in CHOICES and not isinstance(value, str) and 0 <= value < len(states := channel.states()):
        return states[int(value)] or value
    return value

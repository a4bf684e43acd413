"""A short log that operators can read as PVs."""

import logging
from collections import deque
from datetime import datetime
from typing import Final

from iocs.declare import add_text
from records import Group, Stringin
from records.core import clock

log = logging.getLogger(__name__)

_LINES: Final = 50


class OperatorLog:
    """Adds LOG, the latest lines as text with the newest first, and LOG_LAST, which is archived."""

    def __init__(self, pvs: Group) -> None:
        self._source = pvs.prefix.rstrip(":")
        getattr(pvs.db, "operator_logs", {})[pvs.prefix] = self  # where a subsystem's IOC logs failed puts
        self._lines: deque[str] = deque(maxlen=_LINES)
        self._text = add_text(pvs, "LOG", "Log, newest first", 100 * _LINES)
        self._last = pvs.add(
            Stringin, "LOG_LAST", "Latest log entry", VAL="", MPST="Always", APST="Always", archive=True
        )

    def note(self, text: str, level: int = logging.INFO) -> None:
        log.log(level, "%s: %s", self._source, text)
        self._lines.appendleft(f"{datetime.fromtimestamp(clock.time()):%m-%d %H:%M:%S}  {text}")
        self._text.set("\n".join(self._lines))
        self._last.set(text)

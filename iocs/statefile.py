"""What an IOC must still know after a restart, apart from its autosaved fields."""

import logging
from typing import Any, Protocol

from records.core.errors import reason_of
from records.core.repeats import RepeatFilter

log = logging.getLogger(__name__)


class StateFile(Protocol):
    """Where an IOC loads and saves its state, whatever the storage."""

    def load(self) -> dict[str, Any]:
        """What was last saved, or nothing."""

    def save(self, content: dict[str, Any]) -> None:
        """All or nothing, and done on return. Raises OSError."""


class BestEffortSaver:
    """Saves what a full disk must not stop the machine for. A run of failures is logged once."""

    def __init__(self, file: StateFile, what: str) -> None:
        self._file = file
        self._what = what
        self._faults = RepeatFilter()

    def keep(self, content: dict[str, Any]) -> bool:
        """Whether it was saved."""
        try:
            self._file.save(content)
        except OSError as error:
            if self._faults.is_new(reason_of(error)):
                log.error("%s cannot be saved, and would not outlast a restart: %s", self._what, error)
            return False
        self._faults.clear()
        return True

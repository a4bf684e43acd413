"""The ground station's record of all settings, for a dome that is reset while the IOC is down.

Autosave would lag: this is written before an order is reported done.
"""

import logging
from pathlib import Path
from typing import Final

from drivers.lightlink.descriptors import STATIONS
from drivers.lightlink.memory import OUTPUTS
from iocsuite.errors import UserError
from iocsuite.files import read_json, write_json

log = logging.getLogger(__name__)

_VERSION: Final = 1


class SettingsFile:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._outputs: dict[str, bytes] = {}
        self._failing = False

    def load(self) -> dict[str, bytes]:
        """Each station's output cards. Raises UserError."""
        content = read_json(self._path, _VERSION) or {}
        self._outputs = {name: self._decode(name, content[name]) for name in STATIONS if name in content}
        return dict(self._outputs)

    def _decode(self, station: str, text: object) -> bytes:
        try:
            data = bytes.fromhex(text) if isinstance(text, str) else b""
        except ValueError:
            data = b""
        if len(data) != len(OUTPUTS):
            raise UserError(
                f"{self._path}: {station}: expected {len(OUTPUTS)} bytes in hex; move it away to start afresh"
            )
        return data

    def keep(self, station: str, outputs: bytes) -> None:
        """A full disk must not stop the machine, so a failure is only logged."""
        self._outputs[station] = outputs
        try:
            write_json(self._path, _VERSION, {name: data.hex(" ", 2) for name, data in self._outputs.items()})
        except OSError as error:
            if not self._failing:
                log.error("the settings cannot be recorded in %s: %s", self._path, error)
            self._failing = True
        else:
            self._failing = False

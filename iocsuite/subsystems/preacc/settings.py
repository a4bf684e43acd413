"""The ground station's record of all settings, for a dome that is reset while the IOC is down.

Autosave would lag: this is written before an order is reported done.
"""

from drivers.lightlink.descriptors import STATIONS
from drivers.lightlink.memory import OUTPUTS
from iocs.statefile import BestEffortSaver
from iocsuite.facility.site import Site
from iocsuite.facility.statefile import JsonStateFile
from iocsuite.userio.errors import UserError


class SettingsFile:
    """Loads and saves the output words of each station."""

    def __init__(self, site: Site) -> None:
        self._path = site.data / "preacc" / "settings.json"
        self._file = JsonStateFile(site, "preacc", "settings")
        self._saver = BestEffortSaver(self._file, "the settings")
        self._outputs: dict[str, bytes] = {}

    def load(self) -> dict[str, bytes]:
        """Each station's output cards. Raises UserError."""
        content = self._file.load()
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

    def save(self, station: str, outputs: bytes) -> None:
        self._outputs[station] = outputs
        self._saver.keep({name: data.hex(" ", 2) for name, data in self._outputs.items()})

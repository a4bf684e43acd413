"""An IOC's state file in the data folder."""

from typing import Any, Final

from iocsuite.facility.files import read_json, write_json
from iocsuite.facility.site import Site

_VERSION: Final = 1


class JsonStateFile:
    """Loads and saves an IOC's state as JSON in the data folder."""

    def __init__(self, site: Site, subsystem: str, name: str) -> None:
        self._path = site.data / subsystem / f"{name}.json"
        self._listing = site.listing

    def load(self) -> dict[str, Any]:
        return {} if self._listing else read_json(self._path, _VERSION) or {}

    def save(self, content: dict[str, Any]) -> None:
        write_json(self._path, _VERSION, content)

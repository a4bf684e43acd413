"""A facility in a place: with its data folder, and the subsystems that run."""

from dataclasses import dataclass
from pathlib import Path
from typing import Final, Self

from drivers.link import Address
from iocsuite.addresses import AddressBook
from iocsuite.facility import Facility
from iocsuite.files import read_json, write_json

_RUNNING: Final = "running.json"
_VERSION: Final = 1


@dataclass(frozen=True)
class Site:
    facility: Facility
    data: Path
    names: tuple[str, ...]
    listing: bool = False  # records are declared only to be listed, and the data folder is left alone

    def address(self, device: str, configured: Address | None = None) -> Address:
        """Where a device is: as the facility file says, or else in the simulator. Name it "subsystem.device"."""
        if configured is not None:
            return configured
        return "127.0.0.1", 0 if self.listing else AddressBook(self.data).port(device)

    def url(self, name: str) -> str:
        """Where a client on this machine finds a subsystem that serves HTTP."""
        config = self.facility.config(name)
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(config.interface, config.interface)
        return f"http://[{host}]:{config.port}" if ":" in host else f"http://{host}:{config.port}"

    @property
    def archive_list(self) -> Path:
        """The PVs that the running IOCs mark for archiving, one on each line."""
        return self.data / "archive-pvs.txt"

    def client_environment(self) -> dict[str, str]:
        general = self.facility.general
        return {
            "EPICS_CA_AUTO_ADDR_LIST": "NO",
            "EPICS_CA_ADDR_LIST": " ".join((general.host, *general.search)),
            "EPICS_CA_SERVER_PORT": str(general.ca_port),
        }

    def server_environment(self) -> dict[str, str]:
        general = self.facility.general
        return {
            **self.client_environment(),
            "EPICS_CAS_INTF_ADDR_LIST": general.interface,
            "EPICS_CAS_SERVER_PORT": str(general.ca_port),
            "EPICS_CAS_AUTO_BEACON_ADDR_LIST": "NO" if general.interface.startswith("127.") else "YES",
            "EPICS_CAS_BEACON_ADDR_LIST": general.host,
        }

    def save(self) -> None:
        """Keep the facility as it was started, so that editing its file cannot upset a restarted process."""
        facility = self.facility
        content = {"source": facility.source, "folder": str(facility.folder), "tables": facility.tables}
        write_json(self.data / _RUNNING, _VERSION, {**content, "names": self.names})

    @classmethod
    def last_started(cls, data: Path, *, listing: bool = False) -> Self | None:
        saved = read_json(data / _RUNNING, _VERSION)
        if saved is None:
            return None
        facility = Facility(saved["tables"], saved["source"], Path(saved["folder"]))
        return cls(facility, data, tuple(saved["names"]), listing)

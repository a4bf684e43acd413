"""A facility in a place: with its data folder, and the subsystems that run."""

from dataclasses import dataclass
from pathlib import Path
from typing import Final, Self

from drivers.link import Address, is_loopback
from iocsuite.facility.addresses import AddressBook
from iocsuite.facility.file import Facility
from iocsuite.facility.files import read_json, write_json
from iocsuite.facility.snapshots_table import SnapshotsConfig
from iocsuite.facility.subsystem import SIMULATOR
from iocsuite.userio.errors import UserError

_RUNNING: Final = "running.json"
_PLAN: Final = "plan.json"
_VERSION: Final = 1


@dataclass(frozen=True)
class Site:
    """A facility file together with its data folder and the subsystems chosen to run."""

    facility: Facility
    data: Path
    names: tuple[str, ...]
    listing: bool = False  # records are declared only to be listed, and the data folder is left alone
    host: str | None = None  # which of the file's hosts this machine is
    private: bool = False  # no device beyond loopback may be touched

    @property
    def interface(self) -> str:
        """The address on which this machine serves Channel Access."""
        general = self.facility.general
        return general.interface if self.host is None else general.hosts[self.host].address

    @property
    def processes(self) -> list[str]:
        """What runs on this machine: `names` spans all hosts."""
        return [name for name in (SIMULATOR, *self.names) if self.facility.general.host_of(name) == self.host]

    def address(self, device: str, configured: Address | None = None) -> Address:
        """Where a device is: as the facility file says, or else in the simulator. Name it "subsystem.device"."""
        if configured is not None:
            if self.private and not self.listing and not is_loopback(configured[0]):
                raise UserError(f"{device} is at {configured[0]}, and a private facility keeps to loopback")
            return configured
        if self.listing:
            return "127.0.0.1", 0
        if self.host is None:
            return "127.0.0.1", AddressBook(self.data).port(device)
        plan = read_json(self.data / _PLAN, _VERSION, addresses=dict) or {"addresses": {}}
        if device not in plan["addresses"]:
            raise UserError(f"{device} has no address in {self.data / _PLAN}; start the facility again")
        host, port = plan["addresses"][device]
        return host, port

    def save_plan(self, addresses: dict[str, Address]) -> None:
        write_json(self.data / _PLAN, _VERSION, {"addresses": addresses})

    def url(self, name: str) -> str:
        """Where a client finds a subsystem that serves HTTP."""
        config, general = self.facility.config(name), self.facility.general
        placed = general.host_of(name)
        anywhere = "127.0.0.1" if placed is None else general.hosts[placed].address
        host = {"0.0.0.0": anywhere, "::": "::1"}.get(config.interface, config.interface)
        return f"http://[{host}]:{config.port}" if ":" in host else f"http://{host}:{config.port}"

    @property
    def snapshots_folder(self) -> Path:
        folder = self.facility.table("snapshots", SnapshotsConfig).folder
        return self.data / "snapshots" if folder is None else self.facility.folder / folder

    def state_folder(self, subsystem: str) -> Path | None:
        """Where a subsystem keeps its state files. None while its records are only listed."""
        return None if self.listing else self.data / subsystem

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
            "EPICS_CA_NAME_SERVERS": "",
            "EPICS_CAS_INTF_ADDR_LIST": self.interface,
            "EPICS_CAS_SERVER_PORT": str(general.ca_port),
            "EPICS_CAS_AUTO_BEACON_ADDR_LIST": "NO" if is_loopback(self.interface) else "YES",
            "EPICS_CAS_BEACON_ADDR_LIST": general.host,
        }

    def save(self) -> None:
        """Keep the facility as it was started, so that editing its file cannot upset a restarted process."""
        facility = self.facility
        content = {"source": facility.source, "folder": str(facility.folder), "tables": facility.tables}
        place = {"names": self.names, "host": self.host, "private": self.private}
        write_json(self.data / _RUNNING, _VERSION, content | place)

    @classmethod
    def last_started(cls, data: Path, *, listing: bool = False) -> Self | None:
        saved = read_json(data / _RUNNING, _VERSION, tables=dict, source=str, folder=str, names=list)
        if saved is None:
            return None
        facility = Facility(saved["tables"], saved["source"], Path(saved["folder"]))
        return cls(
            facility, data, tuple(saved["names"]), listing, saved.get("host"), saved.get("private", False)
        )

"""What the hosts of a facility must agree on. Each works it out from the facility file, so they share nothing else."""

import multiprocessing
import zlib
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from typing import Final

from drivers.link import Address
from iocsuite.facility.file import DEVICE_PORTS, Facility
from iocsuite.facility.site import Site
from iocsuite.facility.subsystem import SIMULATOR
from iocsuite.userio.errors import UserError

_FORK: Final = multiprocessing.get_context("fork")


def plan_ports(devices: Iterable[str], first: int) -> dict[str, int]:
    """A port for each. It follows from the name, so that adding a device seldom moves another."""
    names = sorted(set(devices))
    if len(names) > DEVICE_PORTS:
        raise UserError(f"a facility on several hosts may simulate at most {DEVICE_PORTS} devices")
    taken: dict[int, str] = {}
    for name in names:
        slot = zlib.crc32(name.encode()) % DEVICE_PORTS
        while slot in taken:
            slot = (slot + 1) % DEVICE_PORTS
        taken[slot] = name
    return {name: first + slot for slot, name in taken.items()}


def plan_hosts(site: Site) -> dict[str, list[str]]:
    """Save the address of each device that has none in the file. Returns each IOC's PVs to archive."""
    # In a process of its own, so that the supervisor does not carry every subsystem's code for good.
    with ProcessPoolExecutor(1, _FORK) as pool:
        addresses, archived = pool.submit(_declare_all, site).result()
    site.save_plan(addresses)
    return archived


@dataclass(frozen=True)
class _RecordingSite(Site):
    """Notes the devices for which an address is asked."""

    asked: set[str] = field(default_factory=set, compare=False)

    def address(self, device: str, configured: Address | None = None) -> Address:
        if configured is None:
            self.asked.add(device)
        return super().address(device, configured)


def _declare_all(site: Site) -> tuple[dict[str, Address], dict[str, list[str]]]:
    from iocsuite.facility.catalog import archived_names, build_ioc

    facility = site.facility
    whole = _RecordingSite(facility, site.data, tuple(facility.names), listing=True)
    servers: dict[str, str] = {}
    archived: dict[str, list[str]] = {}
    # The simulator serves the devices that it asks for. Any other socket is that of the IOC that asks first.
    for name in (SIMULATOR, *whole.names):
        if (ioc := build_ioc(name, whole)) is not None:
            archived[name] = archived_names(ioc)
        servers |= dict.fromkeys(whole.asked - servers.keys(), name)
    ports = plan_ports(servers, facility.general.device_ports)
    return {device: (_host(facility, device, servers[device]), ports[device]) for device in ports}, archived


def _host(facility: Facility, device: str, server: str) -> str:
    host = facility.general.host_of(server)
    if host is None:
        raise UserError(f"{facility.source}: {device} has no address, and no host runs the simulator")
    return facility.general.hosts[host].address

"""The [facility.hosts] tables: which machine runs which process."""

import ipaddress
from collections.abc import Mapping, Sequence
from typing import Annotated

from pydantic import AfterValidator, Field

from drivers.link import is_loopback
from iocs.config import Table
from iocsuite.facility.subsystem import SIMULATOR
from iocsuite.userio.validation import suggest


def _own_address(text: str) -> str:
    try:
        address = ipaddress.IPv4Address(text.strip())
    except ValueError:
        raise ValueError("expected the host's IPv4 address") from None
    if address.is_unspecified or address.is_multicast or address.is_reserved:
        raise ValueError("expected the address of one interface")
    return str(address)


class Host(Table):
    """A machine's address, and the processes that it runs."""

    address: Annotated[str, AfterValidator(_own_address)]
    runs: tuple[str, ...] = Field(min_length=1)


def check_placement(hosts: Mapping[str, Host], names: Sequence[str]) -> None:
    """Each subsystem runs on exactly one host, and the simulator on at most one. Raises ValueError."""
    known = [SIMULATOR, *names]
    places: dict[str, str] = {}
    owners: dict[str, str] = {}
    for name, host in hosts.items():
        if owners.setdefault(host.address, name) != name:
            raise ValueError(f"{owners[host.address]} and {name} both have the address {host.address}")
        for process in host.runs:
            if process not in known:
                raise ValueError(f"{name} runs {process!r}, which has no table; {suggest(process, known)}")
            if places.setdefault(process, name) != name:
                raise ValueError(f"{places[process]} and {name} both run {process}")
    if len({is_loopback(address) for address in owners}) > 1:
        raise ValueError("a host with a loopback address cannot be reached from one without")
    if unplaced := [name for name in names if name not in places]:
        raise ValueError(f"no host runs {', '.join(unplaced)}")

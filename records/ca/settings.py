"""The EPICS_CA* environment. Unlike base, server and client keep to loopback unless told otherwise."""

import contextlib
import ipaddress
import math
import os
import socket
from collections.abc import Mapping
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Final, Self

import psutil

Address = tuple[str, int]

LOOPBACK: Final = "127.0.0.1"
ANY: Final = "0.0.0.0"
SERVER_PORT: Final = 5064
REPEATER_PORT: Final = 5065


class SettingsError(ValueError):
    """An EPICS environment variable has a value that cannot be used."""


def is_loopback(host: str) -> bool:
    return host.startswith("127.")


def port_setting(environ: Mapping[str, str], *names: str, default: int) -> int:
    """The port in the first of these variables that is set."""
    for name in names:
        if text := environ.get(name, "").strip():
            return _port(name, text)
    return default


def _port(name: str, text: str) -> int:
    if not (text.isdecimal() and len(text) <= 5 and 0 < int(text) < 65536):
        raise SettingsError(f"{name}: expected a port from 1 to 65535, found {text!r}")
    return int(text)


def _seconds(environ: Mapping[str, str], *names: str, default: float) -> float:
    for name in names:
        if text := environ.get(name, "").strip():
            with contextlib.suppress(ValueError):
                if 0 < float(text) < math.inf:
                    return max(0.1, float(text))
            raise SettingsError(f"{name}: expected a positive number of seconds, found {text!r}")
    return default


def address_list(environ: Mapping[str, str], name: str, port: int) -> tuple[Address, ...]:
    """The `host` or `host:port` entries of a variable."""
    addresses = []
    for entry in environ.get(name, "").replace(",", " ").split():
        host, _, own_port = entry.partition(":")
        try:
            addresses.append((socket.gethostbyname(host), _port(name, own_port) if own_port else port))
        except (OSError, UnicodeError):
            raise SettingsError(f"{name}: cannot resolve the host {host!r}") from None
    return tuple(dict.fromkeys(addresses))


def broadcast_addresses(interface: str) -> list[str]:
    """Those of one local address, or of all for 0.0.0.0. Loopback has none."""
    return [
        entry.broadcast
        for entries in psutil.net_if_addrs().values()
        for entry in entries
        if entry.family == socket.AF_INET
        and entry.broadcast not in (None, ANY)
        and entry.broadcast
        and interface in (ANY, entry.address)
        and not ipaddress.ip_address(entry.address).is_loopback
    ]


@dataclass(frozen=True)
class ServerSettings:
    """Where a server listens, where it sends beacons, and which clients it ignores."""

    port: int = SERVER_PORT
    interfaces: tuple[str, ...] = (LOOPBACK,)
    beacon_addresses: tuple[Address, ...] = ((LOOPBACK, REPEATER_PORT),)
    beacon_period: float = 15.0
    ignored: frozenset[str] = frozenset()

    @classmethod
    def from_environment(cls, environ: Mapping[str, str] = os.environ) -> Self:
        port = port_setting(environ, "EPICS_CAS_SERVER_PORT", "EPICS_CA_SERVER_PORT", default=SERVER_PORT)
        named = address_list(environ, "EPICS_CAS_INTF_ADDR_LIST", port)
        interfaces = tuple(dict.fromkeys(host for host, _ in named)) or (LOOPBACK,)
        beacon_port = port_setting(
            environ, "EPICS_CAS_BEACON_PORT", "EPICS_CA_REPEATER_PORT", default=REPEATER_PORT
        )
        beacons = list(address_list(environ, "EPICS_CAS_BEACON_ADDR_LIST", beacon_port))
        automatic = environ.get("EPICS_CAS_AUTO_BEACON_ADDR_LIST") or environ.get("EPICS_CA_AUTO_ADDR_LIST")
        if (automatic or "YES").strip().upper() != "NO":
            beacons += [(host, beacon_port) for each in interfaces for host in broadcast_addresses(each)]
        seconds = _seconds(environ, "EPICS_CAS_BEACON_PERIOD", "EPICS_CA_BEACON_PERIOD", default=15)
        ignored = frozenset(host for host, _ in address_list(environ, "EPICS_CAS_IGNORE_ADDR_LIST", port))
        return cls(port, interfaces, tuple(beacons) or ((LOOPBACK, beacon_port),), seconds, ignored)


@dataclass(frozen=True)
class ClientSettings:
    """Where a client looks for PVs, and how long it waits."""

    search_addresses: tuple[Address, ...] = ((LOOPBACK, SERVER_PORT),)
    name_servers: tuple[Address, ...] = ()  # asked over TCP
    repeater_port: int = REPEATER_PORT  # with 0 and no search addresses, the client has no UDP socket
    connection_timeout: float = 30.0  # of silence, after which a server must answer an echo
    max_search_period: float = 300.0

    @classmethod
    def from_environment(cls, environ: Mapping[str, str] = os.environ) -> Self:
        """Raises SettingsError. Broadcasts need an explicit EPICS_CA_AUTO_ADDR_LIST=YES."""
        port = port_setting(environ, "EPICS_CA_SERVER_PORT", default=SERVER_PORT)
        addresses = list(address_list(environ, "EPICS_CA_ADDR_LIST", port))
        name_servers = address_list(environ, "EPICS_CA_NAME_SERVERS", port)
        automatic = environ.get("EPICS_CA_AUTO_ADDR_LIST", "").strip().upper()
        if automatic == "YES":
            addresses += [(host, port) for host in broadcast_addresses(ANY)]
        if automatic != "NO" or not (addresses or name_servers):
            addresses.append((LOOPBACK, port))
        return cls(
            tuple(dict.fromkeys(addresses)),
            name_servers,
            port_setting(environ, "EPICS_CA_REPEATER_PORT", default=REPEATER_PORT),
            _seconds(environ, "EPICS_CA_CONN_TMO", default=30),
            _seconds(environ, "EPICS_CA_MAX_SEARCH_PERIOD", default=300),
        )


# For clients that are given no settings. While it is None, they read the environment.
default_client_settings: Final[ContextVar[ClientSettings | None]] = ContextVar(
    "client settings", default=None
)

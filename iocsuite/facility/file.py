"""The facility file: reading it, and saying what is wrong with it."""

import ipaddress
import re
import textwrap
import tomllib
from collections.abc import Iterable
from importlib import resources
from pathlib import Path
from typing import Annotated, Any, Final, Self, TypeVar

from pydantic import AfterValidator, BaseModel, Field

from drivers.link import is_loopback
from iocs.config import NamePart, Table
from iocsuite.facility import registry
from iocsuite.facility.hosts import Host, check_placement
from iocsuite.facility.snapshots_table import SnapshotsConfig
from iocsuite.facility.subsystem import SIMULATOR
from iocsuite.userio.errors import UserError
from iocsuite.userio.tomlfile import read_toml
from iocsuite.userio.validation import suggest, validate

M = TypeVar("M", bound=BaseModel)

FORMAT_VERSION: Final = 1
DEVICE_PORTS: Final = 1000  # how many, from `device_ports` on
_CLIENT_TABLES: Final = ("snapshots", "madoca")  # they start no process


def _ipv4(text: str) -> str:
    try:
        return str(ipaddress.IPv4Address(text.strip()))
    except ValueError:
        raise ValueError("expected an IPv4 address of this host") from None


def _host(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9.-]+(:[0-9]{1,5})?", text):
        raise ValueError('expected "host" or "host:port"')
    return text


class General(Table):
    """The [facility] table."""

    name: str = Field("Virtual facility", max_length=80)
    interface: Annotated[str, AfterValidator(_ipv4)] = "127.0.0.1"
    ca_port: int = Field(5064, ge=1, le=65535)
    search: tuple[Annotated[str, AfterValidator(_host)], ...] = ()
    seed: int = Field(1, ge=0)
    hosts: dict[NamePart, Host] = {}
    device_ports: int = Field(20_000, ge=1024, le=65536 - DEVICE_PORTS)

    @property
    def host(self) -> str:
        """Where a client finds the facility, as an EPICS address list."""
        if self.hosts:
            return " ".join(host.address for host in self.hosts.values())
        return "127.0.0.1" if self.interface == "0.0.0.0" else self.interface

    def host_of(self, process: str) -> str | None:
        """The name of the host that runs a subsystem, or the simulator."""
        return next((name for name, host in self.hosts.items() if process in host.runs), None)


def builtin_text() -> str:
    head = resources.files(__package__).joinpath("builtin.toml").read_text("utf-8")
    return "\n".join([head, *map(registry.builtin_table, registry.built_in())])


def template_text() -> str:
    """The built-in facility, followed by each installed subsystem's table as a comment."""
    tables = (textwrap.indent(registry.builtin_table(name), "# ") for name in registry.usable())
    return "\n".join([builtin_text(), *tables])


class Facility:
    """Tables are checked when first used; `check` uses them all. Everything here raises UserError."""

    def __init__(self, tables: dict[str, Any], source: str, folder: Path) -> None:
        self.tables = tables
        self.source = source
        self.folder = folder  # against which relative paths in the file count
        self._configs: dict[str, Any] = {}

    @classmethod
    def read(cls, path: Path | None) -> Self:
        """The file at `path`, or the built-in facility."""
        if path is None:
            return cls(tomllib.loads(builtin_text()), "the built-in facility", Path.cwd())
        if path.is_dir():
            path /= "facility.toml"
        tables = read_toml(path, latin=True)  # as older Windows editors save it
        return cls(tables, str(path), path.resolve().parent)

    @property
    def names(self) -> list[str]:
        """The subsystems that it has."""
        return [name for name in registry.names() if name in self.tables]

    @property
    def general(self) -> General:
        return self.table("facility", General)

    def config(self, name: str) -> Any:
        """A subsystem's table. Placed on a host, one that would listen on loopback does so on its address."""
        config = self.table(name, registry.load(name).config)
        host = self.general.host_of(name)
        if host is not None and is_loopback(getattr(config, "interface", "")):
            return config.model_copy(update={"interface": self.general.hosts[host].address})
        return config

    def table(self, name: str, model: type[M]) -> M:
        """A table as `model`. One that is absent has all its defaults."""
        if name not in self._configs:
            self._configs[name] = validate(model, self.tables.get(name, {}), self.source, name)
        config: M = self._configs[name]
        return config

    def override(self, name: str, key: str, value: object) -> None:
        """Let a command-line option, if given, take the place of a key."""
        table = self.tables.setdefault(name, {}) if name == "facility" else self.tables.get(name)
        if value is not None and isinstance(table, dict):
            table[key] = value
            self._configs.pop(name, None)

    def confine(self) -> None:
        """Have everything run on this machine, and serve and search on its loopback alone."""
        self.override("facility", "hosts", {})
        self.override("facility", "search", [])
        for name in ("facility", *self.names):
            if name == "facility" or "interface" in registry.load(name).config.model_fields:
                self.override(name, "interface", "127.0.0.1")

    def check(self) -> Self:
        version = self.tables.get("version", FORMAT_VERSION)
        if version != FORMAT_VERSION:
            raise UserError(f"{self.source}: version: expected {FORMAT_VERSION}, found {version!r}")
        known = ["version", "facility", *registry.names(), *_CLIENT_TABLES]
        for key in self.tables:
            if key not in known:
                raise UserError(f"{self.source}: {key}: unknown table or key; {suggest(key, known)}")
        self.table("facility", General)
        for name in self.names:
            self.config(name)
        self._check_client_tables()
        try:
            if self.general.hosts:
                check_placement(self.general.hosts, self.names)
        except ValueError as error:
            raise UserError(f"{self.source}: facility.hosts: {error}") from None
        return self

    def _check_client_tables(self) -> None:
        self.table("snapshots", SnapshotsConfig)
        if "madoca" in self.tables:
            from iocsuite.facility.madoca_objects import MadocaConfig  # here, since it loads the client

            self.table("madoca", MadocaConfig)

    def check_host(self, host: str | None) -> None:
        """A file with hosts runs as one of them, and any other as none."""
        known = list(self.general.hosts)
        if host is None and known:
            raise UserError(
                f"{self.source} has the hosts {', '.join(known)}; say which one this is with --host, "
                "or run them all on loopback with --private"
            )
        if host is not None and host not in known:
            advice = suggest(host, known) if known else "it has no [facility.hosts]"
            raise UserError(f"{self.source} has no host {host!r}; {advice}")

    def select(self, only: Iterable[str] | None) -> list[str]:
        """The subsystems that `--only` names, with those they need."""
        if only is None:
            return self.names
        wanted = [name for name in only if name != SIMULATOR]  # it always runs
        for name in wanted:
            if name not in self.names and name in registry.installed():
                raise UserError(f"{name} is installed, but {self.source} has no table [{name}]")
            if name not in self.names:
                raise UserError(f"{self.source} has no {name!r}; {suggest(name, self.names)}")
            wanted += [other for other in registry.load(name).needs if other not in wanted]
        return [name for name in self.names if name in wanted]

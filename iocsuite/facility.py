"""The facility file: reading it, and saying what is wrong with it."""

import codecs
import importlib
import ipaddress
import re
import tomllib
from collections.abc import Iterable
from importlib import resources
from pathlib import Path
from typing import Annotated, Any, Final, Self, TypeVar

from pydantic import AfterValidator, BaseModel, Field

from iocs.config import Table
from iocsuite import subsystems
from iocsuite.errors import UserError
from iocsuite.validation import suggest, validate

M = TypeVar("M", bound=BaseModel)

FORMAT_VERSION: Final = 1
MAX_BYTES: Final = 1 << 20
# Tables that start no process, each with its model in the module of iocsuite that has its name.
_CLIENT_TABLES: Final = {"snapshots": "SnapshotsConfig"}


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

    @property
    def host(self) -> str:
        """Where a client on this machine finds the facility."""
        return "127.0.0.1" if self.interface == "0.0.0.0" else self.interface


def builtin_text() -> str:
    head = resources.files("iocsuite").joinpath("builtin.toml").read_text("utf-8")
    return "\n".join([head, *map(subsystems.builtin_table, subsystems.names())])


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
        try:
            return cls(tomllib.loads(_read_text(path)), str(path), path.resolve().parent)
        except ValueError as error:
            raise UserError(f"{path}: {error}") from None
        except RecursionError:
            raise UserError(f"{path}: arrays or tables are nested too deeply") from None

    @property
    def names(self) -> list[str]:
        """The subsystems that it has."""
        return [name for name in subsystems.names() if name in self.tables]

    @property
    def general(self) -> General:
        return self.table("facility", General)

    def config(self, name: str) -> Any:
        return self.table(name, subsystems.load(name).config)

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

    def check(self) -> Self:
        version = self.tables.get("version", FORMAT_VERSION)
        if version != FORMAT_VERSION:
            raise UserError(f"{self.source}: version: expected {FORMAT_VERSION}, found {version!r}")
        known = ["version", "facility", *subsystems.names(), *_CLIENT_TABLES]
        for key in self.tables:
            if key not in known:
                raise UserError(f"{self.source}: {key}: unknown table or key; {suggest(key, known)}")
        self.table("facility", General)
        for name in self.names:
            self.config(name)
        for name in _CLIENT_TABLES.keys() & self.tables.keys():
            self.table(name, getattr(importlib.import_module(f"iocsuite.{name}"), _CLIENT_TABLES[name]))
        return self

    def select(self, only: Iterable[str] | None) -> list[str]:
        """The subsystems that `--only` names, with those they need."""
        if only is None:
            return self.names
        wanted = list(only)
        for name in wanted:
            if name not in self.names:
                raise UserError(f"{self.source} has no {name!r}; {suggest(name, self.names)}")
            wanted += [other for other in subsystems.load(name).needs if other not in wanted]
        return [name for name in self.names if name in wanted]


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise UserError(f"{path}: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise UserError(f"{path}: a facility file may have at most {MAX_BYTES} bytes")
    try:
        text = data.decode(
            "utf-16" if data[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig"
        )
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")  # as older Windows editors save it
    return re.sub("\r\n?", "\n", text)

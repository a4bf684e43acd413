"""Finding subsystems: the packages under `iocsuite.subsystems`, and the entry points of that name.

Each is imported when it is first asked for, so that an IOC's process loads only its own.
"""

from __future__ import annotations

import functools
import importlib
import logging
import pkgutil
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any, Final

from iocsuite.facility.installed import checked
from iocsuite.facility.subsystem import SIMULATOR, Subsystem
from iocsuite.userio.errors import UserError
from iocsuite.userio.tomlfile import read_text

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

log = logging.getLogger(__name__)

GROUP: Final = "iocsuite.subsystems"  # both the package and the entry-point group
_NAME: Final = re.compile(r"[a-z][a-z0-9_]{0,19}")
# Other tables of the facility file, and names that screens, status PVs and alarm groups already use.
_RESERVED: Final = frozenset({
    "version", "facility", "snapshots", "madoca", SIMULATOR, "sim", "main", "health", "instructor", "all", "list", "of",
})  # fmt: skip


def built_in() -> list[str]:
    """The suite's own subsystems, in the order in which they are listed and started."""
    return sorted(_packages(), key=lambda name: (load(name).position, name))


def installed() -> list[str]:
    """The subsystems of other packages. None of them is imported for this."""
    return sorted(_entry_points())


def usable() -> list[str]:
    """The installed subsystems that can be imported. Each of the others gets a warning."""
    found = []
    for name in installed():
        try:
            load(name)
        except UserError as error:
            log.warning("%s", error)
        else:
            found.append(name)
    return found


def names() -> list[str]:
    return [*built_in(), *installed()]


@functools.cache
def load(name: str) -> Subsystem[Any]:
    """Raises UserError."""
    if name in _packages():
        subsystem: Subsystem[Any] = importlib.import_module(f"{GROUP}.{name}").SUBSYSTEM
        return subsystem
    entry = _entry_point(name)
    try:
        found = entry.load()
    except (Exception, SystemExit) as error:
        raise UserError(f"{_describe(entry)} cannot be imported: {type(error).__name__}: {error}") from error
    if not isinstance(found, Subsystem):
        raise UserError(f'{_describe(entry)} is not a Subsystem; expected {name} = "PACKAGE:SUBSYSTEM"')
    return checked(name, found)


def data_file(name: str, file: str) -> Path | None:
    """A file beside a subsystem's module, such as drills.toml, if it has that file. Raises UserError."""
    load(name)
    module = importlib.import_module(f"{GROUP}.{name}" if name in _packages() else _entry_point(name).module)
    if not module.__package__ or module.__file__ is None:  # the files beside a lone module are not its own
        return None
    path = Path(module.__file__).with_name(file)
    return path if path.is_file() else None


def builtin_table(name: str) -> str:
    """The subsystem's part of a facility file, as `iocsuite init` writes it."""
    path = data_file(name, "builtin.toml")
    return f"[{name}]\n" if path is None else read_text(path)


@functools.cache
def _packages() -> frozenset[str]:
    folder = Path(__file__).parents[1] / "subsystems"
    return frozenset(module.name for module in pkgutil.iter_modules([str(folder)]) if module.ispkg)


@functools.cache
def _entry_points() -> dict[str, list[EntryPoint]]:
    from importlib import metadata  # here, since it is slow to import and the suite's own IOCs do without it

    found: dict[str, list[EntryPoint]] = {}
    for entry in metadata.entry_points(group=GROUP):
        if entry.name in _packages() or entry.name in _RESERVED:
            log.warning("%s is ignored: iocsuite itself uses that name", _describe(entry))
        elif not _NAME.fullmatch(entry.name):
            log.warning(
                "%s is ignored: expected a name of 1 to 20 small letters, digits or _", _describe(entry)
            )
        else:
            found.setdefault(entry.name, []).append(entry)
    return found


def _entry_point(name: str) -> EntryPoint:
    entries = _entry_points().get(name)
    if not entries:
        raise UserError(f"no installed package has the subsystem {name}")
    if len(entries) > 1:
        raise UserError(f"{' and '.join(map(_describe, entries))} have the same name; uninstall one")
    return entries[0]


def _describe(entry: EntryPoint) -> str:
    package = "" if entry.dist is None else f" of the package {entry.dist.name}"
    return f"the subsystem {entry.name} ({entry.value}){package}"

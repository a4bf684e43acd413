"""Finding and reading drill files."""

import functools
import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Final, NamedTuple

from iocsuite.drills.model import Drill
from iocsuite.facility import registry
from iocsuite.userio.errors import UserError
from iocsuite.userio.tomlfile import read_toml
from iocsuite.userio.validation import suggest, validate

FORMAT_VERSION: Final = 1


class Entry(NamedTuple):
    """A drill, with its name and the file that it came from."""

    name: str
    file: Path
    drill: Drill

    @property
    def suite(self) -> str:
        """What a report calls its file: the subsystem that ships it, or else the file's name."""
        return _shipped().get(self.file, self.file.stem)


def read_drills(path: Path) -> list[Entry]:
    """Those of a file, or of the .toml files in a folder. Raises UserError."""
    if not path.is_dir():
        return _read_file(path)
    files = sorted(file for file in path.glob("*.toml") if not file.name.startswith("."))
    if not files:
        raise UserError(f"{path}: the folder has no .toml file")
    return [entry for file in files for entry in _read_file(file)]


def _read_file(path: Path) -> list[Entry]:
    tables = read_toml(path)
    version = tables.pop("version", FORMAT_VERSION)
    if version != FORMAT_VERSION:
        raise UserError(f"{path}: version: expected {FORMAT_VERSION}, found {version!r}")
    drills = tables.pop("drills", None)
    if tables:
        key = next(iter(tables))
        raise UserError(f"{path}: {key}: unknown table or key; {suggest(key, ['version', 'drills'])}")
    if not isinstance(drills, dict) or not drills:
        raise UserError(f"{path}: expected a table [drills.NAME] for each drill")
    for name in drills:
        if not (0 < len(name) <= 80 and name.isprintable()):
            raise UserError(f"{path}: drills: expected a name of 1 to 80 characters, found {name!r:.90}")
    return [
        Entry(name, path, validate(Drill, table, str(path), f"drills.{name}"))
        for name, table in drills.items()
    ]


@functools.cache
def _shipped() -> dict[Path, str]:
    """Each subsystem's drills.toml, installed subsystems included, with the subsystem's name."""
    names = sorted([*registry.built_in(), *registry.usable()])
    return {path: name for name in names if (path := registry.data_file(name, "drills.toml")) is not None}


def _read_shipped(patterns: Sequence[str]) -> list[Entry]:
    """An installed subsystem's faulty file does not hold up drills that are asked for by name and found elsewhere."""
    entries: list[Entry] = []
    errors: list[UserError] = []
    for path in _shipped():
        try:
            entries += _read_file(path)
        except UserError as error:
            errors.append(error)
    if errors and not (patterns and set(patterns) <= {entry.name for entry in entries}):
        raise errors[0]
    return entries


def choose(arguments: Sequence[str]) -> list[Entry]:
    """The drills that a command line means.

    Files and folders supply drills in place of the shipped ones. Any other argument picks by name or glob.
    """
    paths = [Path(text) for text in arguments if _is_path(text)]
    patterns = [text for text in arguments if not _is_path(text)]
    entries: dict[str, Entry] = {}
    for entry in (
        (entry for path in paths for entry in read_drills(path)) if paths else _read_shipped(patterns)
    ):
        first = entries.setdefault(entry.name, entry)
        if not first.file.samefile(entry.file):
            raise UserError(f"{first.file} and {entry.file} both have a drill named {entry.name}")
    chosen: dict[str, Entry] = {}
    for pattern in patterns or ["*"]:
        names = [pattern] if pattern in entries else [name for name in entries if fnmatchcase(name, pattern)]
        if not names:
            raise UserError(f"no drill or file is named {pattern!r}; {suggest(pattern, list(entries))}")
        chosen |= {name: entries[name] for name in names}
    return list(chosen.values())


def _is_path(text: str) -> bool:
    return bool(re.search(r"/|\.toml$", text, re.IGNORECASE)) or (bool(text) and Path(text).exists())

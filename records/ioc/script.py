"""Running a st.cmd: its commands that load databases, set the environment, and set up autosave and access."""

from __future__ import annotations

import contextlib
import os
from collections.abc import AsyncIterator, Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Final

from records.autosave import requests
from records.autosave.save_set import PERIOD, SaveSet
from records.core.errors import DatabaseError, PutError
from records.files.loader import Loader
from records.files.macros import Macros, literal, parse_definitions
from records.files.text import Includes, Place, find, read_text, suggestion
from records.files.values import real
from records.ioc.command import Command
from records.ioc.shell_syntax import split
from records.links.syntax import relaxed_json

if TYPE_CHECKING:
    from records.ioc.ioc import Ioc

# Commands that have no work to do here, and whose absence changes nothing that a client sees.
_NO_OPS: Final = frozenset({
    "iocInit", "iocBuild", "iocRun", "on", "echo", "date", "pwd", "dbl", "epicsEnvShow", "epicsThreadSleep",
    "errlogInit", "errlogInit2", "eltc", "callbackSetQueueSize", "callbackParallelThreads", "asInit",
    "scanOnceSetQueueSize", "dbPvdTableSize", "save_restoreSet_Debug", "save_restoreSet_IncompleteSetsOk",
})  # fmt: skip


class Script:
    """One run of a st.cmd. The methods that `_BUILT_IN` names take the words of their line."""

    def __init__(self, ioc: Ioc, loader: Loader, add_save_set: Callable[[SaveSet], None]) -> None:
        self._ioc = ioc
        self._loader = loader
        self._add_save_set = add_save_set
        self._includes = Includes()
        self._here = Place("", 0)
        self._local: dict[str, str | None] = {}  # the macros of iocshLoad
        self._puts: list[tuple[Place, str, str]] = []
        self._postponed: list[tuple[Place, str]] = []
        self._access_file: tuple[Place, Path] | None = None
        self._access_macros = ""
        self._by_address = False
        self._save_folder: Path | None = None
        self._request_folders: list[Path] = []
        self._info_requests: dict[str, str] = {}  # the tag that each generated .req would list
        self._save_sets: dict[str, SaveSet] = {}
        self._commands = {name: Command(name, partial(method, self)) for name, method in _BUILT_IN.items()}

    def run(self, path: Path, macros: dict[str, str | None]) -> None:
        """Raises DatabaseError."""
        self._local, folder = macros, self._loader.folder
        try:
            self._run_file(path, None)
            for place, line in self._postponed:
                self._here = place
                with place.locating_errors():
                    if words := split(line):
                        self._execute(*words)
            if self._access_file is not None:
                place, acf = self._access_file
                with place.locating_errors():
                    self._ioc.access_security(acf, self._access_macros, by_address=self._by_address)
            for name, save_set in self._save_sets.items():
                save_set.path = (self._save_folder or self._loader.folder) / name
                self._add_save_set(save_set)
            self._ioc.service(partial(_putting, self._ioc, self._puts))
        finally:
            self._loader.folder = folder

    def _run_file(self, path: Path, via: Place | None) -> None:
        for number, line in enumerate(read_text(path).split("\n"), 1):
            self._here = Place(path, number, via)
            with self._here.locating_errors():
                if "$" in line and not line.lstrip().startswith("#"):
                    line = Macros.of(os.environ).updated(self._local).expand(line)
                words = split(line)
                if words[:1] == ["exit"]:
                    return
                if words:
                    self._execute(*words)

    def _execute(self, name: str, *arguments: str) -> None:
        command = self._commands.get(name) or self._ioc.commands.get(name)
        if command is None:
            if name in ("record", "grecord"):
                raise DatabaseError("this is a database, not a script; load it with -d or dbLoadRecords")
            if name not in _NO_OPS and not name.endswith("_registerRecordDeviceDriver"):
                hint = suggestion(name, self._commands | self._ioc.commands)
                self._warn(f"skipped the unknown command {name[:80]}{hint}")
            return
        command.run(arguments, self._warn)

    def _warn(self, text: str) -> None:
        self._ioc.log.warning("%s", self._here.describe(text))

    def _find(self, name: str) -> Path:
        return find(name, [self._loader.folder, Path(self._here.path).parent])

    # The shell's own commands.

    def _include(self, file: str, macros: str = "") -> None:
        self._includes.admit(self._here)
        outer, self._local = self._local, self._local | parse_definitions(macros)
        self._run_file(self._find(file), self._here)
        self._local = outer

    def _postpone(self, command: str) -> None:
        self._includes.admit(self._here)
        self._postponed.append((self._here, command))

    def _change_folder(self, folder: str) -> None:
        path = self._loader.folder / folder
        if not os.path.isdir(path):
            raise DatabaseError(f"there is no folder {path}")
        self._loader.folder = path

    def _set_variable(self, name: str, value: str) -> None:
        try:
            os.environ[name] = value
        except (ValueError, OSError):
            raise DatabaseError(f"{name[:80]!r} cannot be the name of a variable") from None
        if name in self._local:
            self._local[name] = literal(value)

    def _unset_variable(self, name: str) -> None:
        os.environ.pop(name, None)

    def _set_option(self, name: str, value: str = "") -> None:
        if name == "asCheckClientIP":
            self._by_address = value not in ("", "0")
        else:
            self._warn(f"skipped the unknown variable {name[:80]}")

    # Databases.

    def _load_database(self, file: str, path: str = "", macros: str = "") -> None:
        if not file.endswith(".dbd"):
            self._load_records(file, macros)
        elif os.path.exists(self._loader.folder / file):
            self._loader.load_definitions(self._loader.folder / file, self._here)

    def _load_records(self, file: str, macros: str = "") -> None:
        self._loader.load_records(file, Macros.of(macros), self._here)

    def _load_template(self, file: str, macros: str = "") -> None:
        self._loader.load_substitutions(file, Macros.of(macros), self._here)

    def _put(self, name: str, value: str) -> None:
        self._puts.append((self._here, name, value))

    # Access security.

    def _set_access_file(self, file: str) -> None:
        self._access_file = self._here, self._find(file)

    def _set_access_macros(self, macros: str) -> None:
        self._access_macros = macros

    # Autosave.

    def _set_save_folder(self, folder: str, subfolder: str = "") -> None:
        self._save_folder = self._loader.folder / folder / subfolder.lstrip("/")

    def _add_request_folder(self, folder: str, subfolder: str = "") -> None:
        self._request_folders.append(self._loader.folder / folder / subfolder.lstrip("/"))

    def _save_set(self, name: str) -> SaveSet:
        return self._save_sets.setdefault(name, SaveSet(self._ioc, Path(name), passes=()))

    def _restore_early(self, name: str) -> None:
        self._save_set(name).passes.add(0)

    def _restore_late(self, name: str) -> None:
        self._save_set(name).passes.add(1)

    def _request_info(self, file: str, tag: str) -> None:
        if tag not in requests.INFO_PASSES:
            raise DatabaseError(f"the tag must be one of {', '.join(requests.INFO_PASSES)}")
        self._info_requests[Path(file).stem] = tag

    def _request_all_info(self) -> None:
        self._request_info("info_settings", "autosaveFields")
        self._request_info("info_positions", "autosaveFields_pass0")

    def _save(self, file: str, period: str = "1", macros: str = "") -> None:
        stem = Path(file).stem
        save_set = self._save_set(f"{stem}.sav")
        try:
            save_set.period = max(PERIOD, real(period))
        except ValueError as error:
            raise DatabaseError(f"the period: {error}") from None
        if stem in self._info_requests:
            save_set.info_tags.append(self._info_requests[stem])
            return
        folders = [*self._request_folders, self._loader.folder]
        path = find(file, [*folders, Path(self._here.path).parent])
        save_set.requests += requests.from_file(path, Macros.of(macros), folders, self._here)


_BUILT_IN: Final[dict[str, Callable[..., None]]] = {
    "<": Script._include,
    "iocshLoad": Script._include,
    "doAfterIocInit": Script._postpone,
    "afterIocRunning": Script._postpone,
    "cd": Script._change_folder,
    "epicsEnvSet": Script._set_variable,
    "epicsEnvUnset": Script._unset_variable,
    "dbLoadDatabase": Script._load_database,
    "dbLoadRecords": Script._load_records,
    "dbLoadTemplate": Script._load_template,
    "dbpf": Script._put,
    "var": Script._set_option,
    "asSetFilename": Script._set_access_file,
    "asSetSubstitutions": Script._set_access_macros,
    "set_savefile_path": Script._set_save_folder,
    "set_requestfile_path": Script._add_request_folder,
    "set_pass0_restoreFile": Script._restore_early,
    "set_pass1_restoreFile": Script._restore_late,
    "create_monitor_set": Script._save,
    "create_periodic_set": Script._save,
    "makeAutosaveFiles": Script._request_all_info,
    "makeAutosaveFileFromDbInfo": Script._request_info,
}


def is_built_in(name: str) -> bool:
    return name in _BUILT_IN or name in _NO_OPS or name == "exit"


@contextlib.asynccontextmanager
async def _putting(ioc: Ioc, puts: list[tuple[Place, str, str]]) -> AsyncIterator[None]:
    for place, name, text in puts:
        try:
            channel = ioc.channel(name)
            if channel is None:
                raise PutError(f"this IOC has no channel {name}")
            if channel.is_array:
                channel.put(channel.coerce(relaxed_json(text) if text.startswith("[") else text))
            else:
                channel.put(text)
        except (PutError, ValueError) as error:
            ioc.log.error("%s", place.describe(error))
    yield

"""A database file with its macros expanded and its includes in place, and where each line came from."""

from __future__ import annotations

import os
import re
from bisect import bisect_right
from dataclasses import dataclass
from pathlib import Path

from records.core.errors import DatabaseError
from records.files.macros import Macros, check_expanded, parse_definitions
from records.files.text import MAX_FILE_BYTES, QUOTED, Includes, Place, find, read_text

_INTERESTING = re.compile(r"\$|include|path|substitute")
_SUBSTITUTE = re.compile(rf"\s*+substitute\s*+({QUOTED})\s*+(?:#.*)?")
_DIRECTIVE = re.compile(
    rf"""((?:[^"'#]|{QUOTED})*?[(){{}}])??\s*+(include|path|addpath)\s*+({QUOTED}|(?<=\s)[^\s"#()]+)"""
)


@dataclass(frozen=True, slots=True)
class Source:
    """Expanded database text that can trace each position to its file and line."""

    text: str
    marks: list[tuple[int, Place]]  # from this line of the text on (the first is 0), lines follow this place

    def place(self, position: int) -> Place:
        line = self.text.count("\n", 0, position)
        start, place = self.marks[bisect_right(self.marks, line, key=lambda mark: mark[0]) - 1]
        return place._replace(line=place.line + line - start)


def search_path(folder: Path, text: str) -> list[Path]:
    """The folders of a list such as EPICS_DB_INCLUDE_PATH. An empty entry is `folder` itself."""
    return [folder / entry.strip() for entry in text.split(os.pathsep)]


class Expander:
    """Expands one file. `outer` has a second turn at what `macros` leave, as when msi's output is loaded."""

    def __init__(
        self, folder: Path, macros: Macros, outer: Macros | None, cache: dict[Path, list[str]] | None = None
    ) -> None:
        self._folder = folder
        self._search = search_path(folder, os.environ.get("EPICS_DB_INCLUDE_PATH", ""))
        self._macros = macros
        self._outer = outer
        self._cache = {} if cache is None else cache
        self._includes = Includes()
        self._lines: list[str] = []
        self._marks: list[tuple[int, Place]] = []
        self._size = 0

    def expand(self, path: Path, via: Place | None) -> Source:
        self._add_file(path, via)
        return Source("\n".join(self._lines), self._marks)

    def _add_file(self, path: Path, via: Place | None) -> None:
        lines = self._cache.get(path)
        if lines is None:
            lines = self._cache[path] = read_text(path).split("\n")
        self._grow(sum(map(len, lines)) + len(lines))
        self._marks.append((len(self._lines), Place(path, 1, via)))
        for number, line in enumerate(lines, 1):
            if _INTERESTING.search(line):
                line = self._treat(line, path, number, via)
            self._lines.append(line)

    def _treat(self, line: str, path: Path, number: int, via: Place | None) -> str:
        if "substitute" in line and (found := _SUBSTITUTE.fullmatch(line)):
            self._includes.admit(Place(path, number, via))
            self._macros = self._macros.updated(parse_definitions(found[1][1:-1]))
            return ""
        try:
            expanded = self._macros.expand(line)
            if self._outer is not None:
                expanded = self._outer.expand(expanded)
            self._grow(len(expanded) - len(line))
        except DatabaseError as error:
            raise Place(path, number, via).error(error) from None
        while ("include" in expanded or "path" in expanded) and (found := _DIRECTIVE.match(expanded)):
            here = Place(path, number, via)
            self._lines.append(found[1] or "")
            with here.locating_errors():
                self._obey(found[2], found[3].removeprefix('"').removesuffix('"'), here)
            self._marks.append((len(self._lines), here))
            expanded = expanded[found.end() :]
        return expanded

    def _obey(self, directive: str, argument: str, here: Place) -> None:
        self._includes.admit(here)
        argument = Macros.of(os.environ).expand(argument) if "$" in argument else argument
        check_expanded(argument)
        if directive == "include":
            self._add_file(find(argument, [*self._search, self._folder, Path(here.path).parent]), here)
        else:
            kept = self._search if directive == "addpath" else []
            self._search = kept + search_path(self._folder, argument)

    def _grow(self, characters: int) -> None:
        self._size += characters
        if self._size > MAX_FILE_BYTES:
            raise DatabaseError(f"the file expands to more than {MAX_FILE_BYTES >> 20} MB")

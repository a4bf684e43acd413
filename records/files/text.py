"""Finding and reading text files as people save them, and saying where in them something is wrong."""

from __future__ import annotations

import contextlib
import difflib
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Final, NamedTuple

from records.core.convert import decode, encode
from records.core.errors import DatabaseError
from records.files.decoding import StrPath, TextError, read_file

MAX_FILE_BYTES: Final = 128 << 20
MAX_INCLUDE_DEPTH: Final = 32
MAX_INCLUDES: Final = 10_000  # that one file may lead to

QUOTED: Final = r'"(?:[^"\\\n]|\\.)*+"'
SINGLE_QUOTED: Final = r"'(?:[^'\\\n]|\\.)*+'"

_ESCAPE = re.compile(r"\\(x[0-9a-fA-F]{1,2}|.)")
_CONTROLS: Final = dict(zip("abfnrtv0", "\a\b\f\n\r\t\v\0", strict=True))
_ESCAPED: Final = {char: letter for letter, char in _CONTROLS.items()} | {'"': '"', "\\": "\\"}
_NEEDS_ESCAPE = re.compile(r'[\x00-\x1f\x7f"\\\udc80-\udcff]')


class FileError(DatabaseError):
    """An error whose message already names its file."""


class Place(NamedTuple):
    """A line of a file, and the line that led to that file."""

    path: StrPath
    line: int
    via: Place | None = None

    def __str__(self) -> str:
        return f"{self.path}:{self.line}"

    @property
    def depth(self) -> int:
        return 0 if self.via is None else self.via.depth + 1

    def describe(self, cause: object) -> str:
        chain, via = [], self.via
        while via is not None:
            chain.append(str(via))
            via = via.via
        return f"{self}: {cause}" + (f" (from {', '.join(dict.fromkeys(chain))})" if chain else "")

    def error(self, cause: object) -> FileError:
        return FileError(self.describe(cause))

    @contextlib.contextmanager
    def locating_errors(self) -> Iterator[None]:
        """Put this place on errors that have none."""
        try:
            yield
        except FileError:
            raise
        except DatabaseError as error:
            raise self.error(error) from None


class Includes:
    """Counts the files that one file pulls in, to stop loops and explosions."""

    def __init__(self) -> None:
        self._count = 0

    def admit(self, at: Place) -> None:
        self._count += 1
        if at.depth >= MAX_INCLUDE_DEPTH:
            raise at.error(f"files are nested more than {MAX_INCLUDE_DEPTH} deep: does one include itself?")
        if self._count > MAX_INCLUDES:
            raise at.error(f"more than {MAX_INCLUDES} files are included")


def read_text(path: StrPath) -> str:
    """The file's text with plain line ends. A line that is not UTF-8 is taken for Windows Latin-1."""
    try:
        text = read_file(path, MAX_FILE_BYTES, latin=True).rstrip("\0\x1a")
    except TextError as error:
        raise DatabaseError(f"cannot read {error}") from None
    if "\0" in text:
        raise Place(path, text.count("\n", 0, text.index("\0")) + 1).error("a NUL byte: this is not text")
    return text


def find(name: StrPath, folders: Iterable[Path]) -> Path:
    """The file of this name in the first folder that has one."""
    tried = list(dict.fromkeys(folder / name for folder in folders))
    for path in tried:
        if os.path.exists(path):
            return path
    where = "" if len(tried) == 1 else f" (tried {', '.join(map(str, tried))})"
    raise DatabaseError(f"cannot find {tried[0] if len(tried) == 1 else name}{where}")


def unescape(text: str) -> str:
    """`text` with its C escapes replaced."""
    return decode(encode(_ESCAPE.sub(_unescaped, text))) if "\\" in text else text


def _unescaped(found: re.Match[str]) -> str:
    code = found[1]
    return decode(bytes([int(code[1:], 16)])) or "\0" if len(code) > 1 else _CONTROLS.get(code, code)


def escape(text: str) -> str:
    """`text` as it may stand between double quotes."""
    return _NEEDS_ESCAPE.sub(lambda char: "\\" + _ESCAPED.get(char[0], f"x{ord(char[0]) & 0xFF:02x}"), text)


def suggestion(word: str, known: Iterable[str]) -> str:
    """A hint to append to an error about a misspelt word, or nothing."""
    spellings = {each.lower(): each for each in known}
    close = difflib.get_close_matches(word[:80].lower(), spellings, 1, 0.7)
    return f": did you mean {spellings[close[0]]}?" if close else ""

"""Which fields to save: those of .req files and of info tags."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Final, NamedTuple

from records.database import Database
from records.files.macros import Macros, check_expanded, parse_definitions
from records.files.text import Includes, Place, find, read_text

# The passes of the restore: 0 is before records and device support are initialised, and 1 after.
BOTH_PASSES: Final = frozenset({0, 1})
INFO_PASSES: Final = {
    "autosaveFields": BOTH_PASSES,
    "autosaveFields_pass0": frozenset({0}),
    "autosaveFields_pass1": frozenset({1}),
}
_INCLUDE = re.compile(r'file\s+"?\s*([^\s"#,]+)"?((?:"[^"]*"|[^#"])*)')


class Request(NamedTuple):
    """A field to save, where it was asked for, and the passes that restore it."""

    name: str
    origin: str
    passes: frozenset[int] = BOTH_PASSES


def from_info(db: Database, tags: Sequence[str]) -> Iterator[Request]:
    for record in db:
        for tag in tags if record.info else ():
            for field in record.info.get(tag, "").replace(",", " ").split():
                yield Request(f"{record.NAME}.{field}", f"info({tag})", INFO_PASSES[tag])


def from_file(path: Path, macros: Macros, folders: Sequence[Path], via: Place | None = None) -> list[Request]:
    """`folders` are searched for the files that it includes. Raises DatabaseError."""
    requests: list[Request] = []
    includes = Includes()

    def read(path: Path, macros: Macros, via: Place | None) -> None:
        for number, line in enumerate(read_text(path).split("\n"), 1):
            here = Place(path, number, via)
            with here.locating_errors():
                line = macros.expand(line).strip()
                if included := _INCLUDE.match(line):
                    check_expanded(included[1])
                    includes.admit(here)
                    # Commas or spaces part the definitions, and the whole list may be in quotes.
                    text = re.sub(
                        r"[\s,]+", ",", re.sub(r"\s*=\s*(?!\s|\w+=)", "=", included[2].replace('"', ""))
                    )
                    inner = macros.updated(parse_definitions(text))
                    read(find(included[1], [*folders, path.parent]), inner, here)
                elif line and line[0] != "#":
                    name = line.split()[0]
                    check_expanded(name)
                    requests.append(Request(name, str(here)))

    read(path, macros, via)
    return requests

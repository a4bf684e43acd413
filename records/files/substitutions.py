"""The grammar of .substitutions files, as dbLoadTemplate and msi read them."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from records.files.scanner import Scanner, places_in
from records.files.text import QUOTED, SINGLE_QUOTED, Place, read_text

_WORD = re.compile(r"""(?:\$\([^()\s]*\)|\$\{[^{}\s]*\}|[^\s"'“”„‘’{},=#])++""")
_STRING = re.compile(f"{QUOTED}|{SINGLE_QUOTED}")
_NEXT_FILE = re.compile(r"file\b")
_NEXT_NAME = re.compile(r"[\w-]+\s*=")


class Instance(NamedTuple):
    """One use of a template."""

    template: str
    definitions: dict[str, str]  # the globals so far, then the row's own
    place: Place


def instances(path: Path, via: Place | None = None) -> Iterator[Instance]:
    """Raises DatabaseError."""
    text = read_text(path)
    scanner = Scanner(text, places_in(text, Place(path, 1, via)), _WORD)
    shared: dict[str, str] = {}
    while scanner.peek():
        if scanner.keyword("file", "global") == "global":
            shared |= _definitions(scanner)
            continue
        template = _value(scanner, "a file name").strip('"')
        scanner.expect("{")
        names: list[str] | None = None
        # Like msi, let the next file end a block whose brace was forgotten.
        while not scanner.accept("}") and not _NEXT_FILE.match(text, scanner.position):
            if scanner.peek() == "{":
                place = scanner.place(scanner.position)
                row = _definitions(scanner) if names is None else _row(scanner, names)
                yield Instance(template, shared | row, place)
            elif scanner.keyword("pattern", "global", "'{'", "'}'") == "global":
                shared |= _definitions(scanner)
            else:
                names = [name.strip('"') for name in _list(scanner, "a macro name or '}'")]


def _value(scanner: Scanner, what: str) -> str:
    """A definition: quotes stay on it until it is expanded."""
    if (string := scanner.match(_STRING)) is not None:
        inner = string[1:-1]
        return string if string[0] == '"' else '"' + re.sub(r'(\\.)|"', lambda m: m[1] or '\\"', inner) + '"'
    return scanner.word(what)


def _list(scanner: Scanner, what: str) -> list[str]:
    scanner.expect("{")
    items = []
    while not scanner.accept("}"):
        if not scanner.accept(","):
            items.append(_value(scanner, what))
    return items


def _row(scanner: Scanner, names: list[str]) -> dict[str, str]:
    values = _list(scanner, "a value or '}'")
    if len(values) > len(names):
        raise scanner.error(f"{len(values)} values for a pattern of {len(names)} names")
    return dict(zip(names, values, strict=False))


def _definitions(scanner: Scanner) -> dict[str, str]:
    scanner.expect("{")
    definitions = {}
    while not scanner.accept("}"):
        if not scanner.accept(","):
            name = scanner.word("a macro name or '}'")
            scanner.expect("=")
            is_empty = scanner.peek() in (",", "}") or _NEXT_NAME.match(scanner.text, scanner.position)
            definitions[name] = "" if is_empty else _value(scanner, "a value")
    return definitions

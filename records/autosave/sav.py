"""The text of a .sav file."""

import re
from collections.abc import Iterable
from datetime import datetime
from typing import Any, Final, NamedTuple

import numpy as np

from records.files.text import QUOTED, escape, unescape

# The version is that of the format which synApps has written since its release 5.3.
HEADER: Final = "# autosave R5.3\tAutomatically generated - DO NOT MODIFY - "
END: Final = "<END>"
_ARRAY: Final = "@array@"
_LINE = re.compile(r"[ \t]*(\S*)[ \t]?(.*)\n?")
_ELEMENTS = re.compile(rf"@array@\s*\{{((?:\s*+{QUOTED})*+)\s*\}}.*\n?")
_ELEMENT = re.compile(QUOTED)


class Saved(NamedTuple):
    """One field's value in a .sav file, with its line number."""

    name: str
    value: str | list[str]
    line: int


def parse(text: str) -> list[Saved]:
    """Raises ValueError if the file was not written to its end."""
    entries: list[Saved] = []
    position, line = 0, 1
    while position < len(text):
        found = _LINE.match(text, position)
        assert found is not None
        name, end = found[1], found.end()
        if name == END:
            return entries
        value: str | list[str] = unescape(found[2])
        if found[2].startswith(_ARRAY) and (array := _ELEMENTS.match(text, found.start(2))):
            value, end = [unescape(item[1:-1]) for item in _ELEMENT.findall(array[1])], array.end()
        if name and name[0] not in "#!":
            entries.append(Saved(name, value, line))
        line += text.count("\n", position, end)
        position = end
    raise ValueError(f"it does not end with {END}")


def render(values: Iterable[tuple[str, Any]], now: datetime) -> str:
    """A value of None is noted as a comment, so that nothing is restored."""
    lines = (f"#{name} undefined" if value is None else f"{name} {_text(value)}" for name, value in values)
    return "\n".join((HEADER + timestamp(now), *lines, END, ""))


def timestamp(now: datetime) -> str:
    return now.strftime("%y%m%d-%H%M%S")


def _text(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"{_ARRAY} {{ " + "".join(f'"{_text(item)}" ' for item in value.tolist()) + "}"
    if isinstance(value, str):
        return ("\\" if value.startswith(_ARRAY) else "") + escape(value)
    return repr(float(value)).removesuffix(".0") if isinstance(value, float) else str(int(value))

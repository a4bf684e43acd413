"""Lists of PVs as people keep them: plain text, CSV from a spreadsheet, or a Channel Archiver's engine XML."""

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Final, NamedTuple
from xml.parsers import expat

from archiver import names
from archiver.errors import ArchiverError, BadRequest
from archiver.store.model import Settings
from archiver.text import read_text
from archiver.times import SECOND, parse_duration

MIN_PERIOD: Final = 0.1
MAX_PERIOD: Final = 365 * 86_400.0
_METHODS: Final = ("MONITOR", "SCAN")
_MAX_DEPTH: Final = 32
_TITLE_ROWS: Final = 10  # how far down the row of column names may be
_COLUMNS: Final = {
    "name": (
        "pv",
        "pvs",
        "pvname",
        "pvnames",
        "name",
        "channel",
        "channelname",
        "record",
        "recordname",
        "signal",
    ),
    "period": ("period", "periods", "periodsec", "samplingperiod", "samplingperiods", "sampleperiod"),
    "method": ("method", "samplingmethod", "mode", "samplingmode", "samplemode"),
}
_GROUPED: Final = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_PERIOD: Final = re.compile(r"[0-9]*[.,]?[0-9]+ ?[a-z]*|[0-9:.]+|[-+0-9.e]+", re.IGNORECASE)


class _Entry(NamedTuple):
    line: int
    name: str
    period: str = ""
    method: str = ""


def sampling(period: str, method: str) -> Settings:
    """Settings from a period and a method, either of which may be empty."""
    method = method.strip().upper()
    if method not in ("", *_METHODS):
        raise BadRequest(f"expected the sampling method MONITOR or SCAN, found {method[:40]!r}")
    seconds = _seconds(period.strip()) if period.strip() else 1.0
    return Settings(method="SCAN" if method == "SCAN" else "MONITOR", period=max(seconds, MIN_PERIOD))


def _seconds(text: str) -> float:
    try:
        if "," in text and _GROUPED.fullmatch(text):
            raise ValueError("a comma may be a decimal point or separate thousands")
        if match := re.fullmatch(r"([0-9]+):([0-5][0-9]):([0-5][0-9](?:\.[0-9]*)?)", text):
            seconds = int(match[1]) * 3600 + int(match[2]) * 60 + float(match[3])
        elif text[-1].isalpha():
            seconds = parse_duration(text.replace(",", ".")) / SECOND
        else:
            seconds = float(text.replace(",", "."))
    except (ValueError, OverflowError, BadRequest):
        seconds = -1
    if not 0 <= seconds <= MAX_PERIOD:
        raise BadRequest(f"expected a sampling period in seconds, such as 0.5 or 1000, found {text[:40]!r}")
    return seconds


def read_pv_list(path: Path) -> dict[str, Settings]:
    """Of two entries for one PV, the first counts. Raises ArchiverError."""
    text = read_text(path, lenient=True)
    if "\0" in text:
        raise ArchiverError(f"{path}: this is not text; save it as CSV or plain text, in UTF-8")
    found: dict[str, Settings] = {}
    try:
        for entry in _xml(text) if re.match(r"\s*<[?!A-Za-z]", text) else _table(text):
            try:
                found.setdefault(names.checked(entry.name), sampling(entry.period, entry.method))
            except BadRequest as error:
                raise BadRequest(f"{entry.line}: {error}") from None
    except BadRequest as error:
        raise ArchiverError(f"{path}:{error}") from None
    return found


def _table(text: str) -> Iterator[_Entry]:
    rows = list(_rows(text))
    for place, (_, cells) in enumerate(rows[:_TITLE_ROWS]):
        titles = [re.sub("[^a-z]", "", cell.lower()) if ":" not in cell else "" for cell in cells]
        columns = [next((titles.index(t) for t in known if t in titles), None) for known in _COLUMNS.values()]
        if columns[0] is not None:
            for line, row in rows[place + 1 :]:
                name, period, method = (row[at] if at is not None and at < len(row) else "" for at in columns)
                if name and row != cells:
                    yield _Entry(line, name, period, method)
            return
    methods = {at for _, cells in rows for at, cell in enumerate(cells) if at and cell.upper() in _METHODS}
    for line, cells in rows:
        for entry in _untitled(line, [cell for cell in cells if cell]):
            if len(methods) == 1 and not entry.method:  # so that a misspelt method is not taken for a note
                entry = entry._replace(method="".join(cells[min(methods) :][:1]))
            yield entry


def _rows(text: str) -> Iterator[tuple[int, list[str]]]:
    """The rows that are neither empty nor comments, with their line numbers."""
    if declared := re.match(r'"?sep=(.)"?\n', text):
        text = text[declared.end() - 1 :]
    # A # inside a word belongs to a PV's name.
    lines = ["" if line.lstrip().startswith(("#", '"#', "//")) else line for line in text.split("\n")]
    bare = [re.sub(r'"[^"]*"|\s#.*', "", line) for line in lines[:200]]
    delimiter = declared[1] if declared else max("\t;,|", key=lambda each: sum(each in line for line in bare))
    if not declared and not any(delimiter in line for line in bare):
        delimiter = ","
    reader = csv.reader(
        io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    try:
        for row in reader:
            cells = []
            for cell in row:
                content, *comment = re.split(r"(?:^|\s)#", cell, maxsplit=1)
                cells.append(content.strip().strip("\u200b\ufeff"))
                if comment and '"' not in lines[reader.line_num - 1]:
                    break
            if delimiter == ";":  # such a spreadsheet writes 1200 as 1.200, which must not pass for 1.2
                cells = [cell.replace(".", ",") if _GROUPED.fullmatch(cell) else cell for cell in cells]
            if any(cells):
                yield reader.line_num, cells
    except csv.Error as error:
        raise BadRequest(f"{reader.line_num}: {error}") from None


def _untitled(line: int, cells: list[str]) -> Iterator[_Entry]:
    """A name, then perhaps a period and a method. Further cells with a colon are more names; others are notes."""
    if strict := len(cells) == 1:
        cells = cells[0].split()
    if re.fullmatch("[0-9.,]+", cells[0]):
        raise BadRequest(f"{line}: expected a PV name first, found {cells[0][:40]!r}")
    entry = _Entry(line, cells[0])
    for cell in cells[1:]:
        if cell.upper() in _METHODS:
            entry = entry._replace(method=cell)
        elif _PERIOD.fullmatch(cell) and any(map(str.isdigit, cell)) and not entry.period:
            entry = entry._replace(period=cell)
        elif ":" in cell and " " not in cell:
            yield entry
            entry = _Entry(line, cell)
        elif strict:
            raise BadRequest(
                f"{line}: expected a period, MONITOR or SCAN after {entry.name!r}, found {cell[:40]!r}"
            )
    yield entry


def _xml(text: str) -> list[_Entry]:
    parser = expat.ParserCreate("utf-8")
    entries: list[_Entry] = []
    path: list[str] = []
    parts: dict[str, str] = {}

    def refuse(reason: str) -> None:
        raise BadRequest(f"{parser.CurrentLineNumber}: {reason}")

    def start(tag: str, _: object) -> None:
        if not path and tag != "engineconfig":
            refuse(f"expected <engineconfig>, found <{tag[:40]}>")
        if len(path) >= _MAX_DEPTH:
            refuse(f"elements are nested more than {_MAX_DEPTH} deep")
        path.append(tag)
        if tag == "channel":
            parts.clear()
            parts["line"] = str(parser.CurrentLineNumber)
        elif path[-2:] == ["channel", "scan"]:
            parts["method"] = "SCAN"

    def characters(content: str) -> None:
        if path[-2:] in (["channel", "name"], ["channel", "period"]):
            parts[path[-1]] = parts.get(path[-1], "") + content

    def end(tag: str) -> None:
        path.pop()
        if tag == "channel":
            entries.append(_Entry(int(parts["line"]), *(parts.get(key, "") for key in _COLUMNS)))

    parser.StartElementHandler, parser.EndElementHandler, parser.CharacterDataHandler = start, end, characters
    parser.EntityDeclHandler = lambda name, *_: refuse(
        f"the entity {name} is not read: put its text in its place"
    )
    try:
        parser.Parse(
            re.sub(r"\A\s*<\?xml[^>]*>", lambda head: "\n" * head[0].count("\n"), text).encode(), True
        )
    except expat.ExpatError as error:
        raise BadRequest(f"{error.lineno}: not well-formed XML: {expat.ErrorString(error.code)}") from None
    return entries

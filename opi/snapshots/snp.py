"""The .snp files of Phoebus's save-and-restore application."""

import contextlib
import re
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime
from typing import Final

from opi.snapshots.model import Entry, Scalar, Snapshot, SnapshotError, Value, check_name
from opi.snapshots.store import MAX_BYTES
from records.files.decoding import TextError, decode_file

_COLUMNS: Final = (
    "PV,SELECTED,TIMESTAMP,STATUS,SEVERITY,VALUE_TYPE,VALUE,READBACK,READBACK_VALUE,DELTA,READ_ONLY"
)
_MARKER: Final = "AUTO-GENERATED. DON'T EDIT {} IF YOU DON'T KNOW HOW THOSE WORK!"
_TAGS: Final = ("Hierarchy:", "Snapshot name:", "SaveSet name:", "Description:", "Creator:", "Date:", "Tags:")
_RESERVED: Final = (*_TAGS, _MARKER.format("BELOW"), _MARKER.format("ABOVE"))
# These start lines that an export adds to the description.
_NOTE: Final = "[iocsuite]"
_NOT_SAVED: Final = "[not saved]"
_SEVERITIES: Final = ("NONE", "MINOR", "MAJOR", "INVALID", "UNDEFINED")
_INTEGERS: Final = ("byte", "ubyte", "short", "ushort", "int", "uint", "long", "ulong")
_NO_VALUE: Final = ("", "---", "null", "DISCONNECTED")
_NO_TYPE: Final = ("na", "nodata", "disconnected")
_JAVA_REALS: Final = {"nan": "NaN", "inf": "Infinity", "-inf": "-Infinity"}


def to_snp(snapshot: Snapshot) -> str:
    """Raises SnapshotError for a value that the format cannot hold, since it has no escapes."""
    comment = [f"({line})" if line.strip() in _RESERVED else line for line in snapshot.comment.splitlines()]
    notes = [
        *([f"{_NOTE} {snapshot.partial}"] if snapshot.missing else []),
        *(f"{_NOT_SAVED} {pv} {' '.join(why.split())}" for pv, why in snapshot.missing.items()),
        *(f"{_NOTE} {pv}: {why}" for pv, why in misread_by_phoebus(snapshot).items()),
    ]
    head = [
        _MARKER.format("BELOW"),
        *("Snapshot name:", snapshot.name),
        *("Description:", *(comment or [snapshot.name]), *notes),  # Phoebus requires one
        *("Creator:", " ".join(snapshot.author.split())),
        *("Date:", snapshot.created.astimezone().replace(tzinfo=None).isoformat(" ", "milliseconds")),
        _MARKER.format("ABOVE"),
    ]
    rows = [_row(pv, entry) for pv, entry in snapshot.entries.items()]
    return "\n".join([*(f"# {line}" for line in head), _COLUMNS, *rows, ""])


def misread_by_phoebus(snapshot: Snapshot) -> dict[str, str]:
    """The PVs whose exported text Phoebus would read as something else, and why."""
    found = {}
    for pv, entry in snapshot.entries.items():
        items = entry.value if isinstance(entry.value, tuple) else (entry.label or entry.value,)
        texts = [item for item in (*items, *(entry.states if entry.label else ())) if isinstance(item, str)]
        whole = None if isinstance(entry.value, tuple) or not isinstance(items[0], str) else items[0]
        if cut := next((text for text in texts if "~" in text), None):
            found[pv] = f"Phoebus would cut {cut!r} at the ~"
        elif whole is not None and whole.startswith("["):
            found[pv] = f"Phoebus would take the ends of {whole!r} for the brackets of a list"
        elif whole is not None and (whole in _NO_VALUE or whole.lower() == "null"):
            found[pv] = f"Phoebus would take {whole!r} for no value"
    return found


def _row(pv: str, entry: Entry) -> str:
    kind = _kind(entry)
    try:
        value = _written(entry.value, entry.states)
        readback = "---" if entry.readback_value is None else _written(entry.readback_value, entry.states)
        _plain(pv + (entry.readback or ""), ",")
    except ValueError as error:
        raise SnapshotError(f"{pv}: {error}") from None
    if entry.readback_value is not None and _kind(Entry(entry.readback_value, entry.states)) != kind:
        readback = "---"  # Phoebus would parse it as the setting's type
    stamp = "{}.{}".format(*divmod(entry.time_ns, 10**9))
    alarm = f"{'RECORD' if entry.severity else 'NONE'},{_SEVERITIES[min(max(entry.severity, 0), 4)]}"
    return f'{pv},1,{stamp},{alarm},{kind},"{value}",{entry.readback or ""},"{readback}",,{entry.read_only:d}'


def _kind(entry: Entry) -> str:
    if entry.label:
        return "enum"
    items = entry.value if isinstance(entry.value, tuple) else (entry.value,)
    kinds = set(map(type, items))
    kind = "string" if str in kinds else "int" if kinds == {int} else "double"
    return f"{kind}_array" if isinstance(entry.value, tuple) else kind


def _written(value: Value, states: tuple[str, ...] = (), forbidden: str = "") -> str:
    if label := Entry(value, states).label:
        return f"{_plain(label, '~')}~{_written(states)}"
    if isinstance(value, tuple):
        return f"[{';'.join(_written(item, forbidden=';') for item in value)}]"
    return _plain(value, forbidden) if isinstance(value, str) else _JAVA_REALS.get(repr(value), repr(value))


def _plain(text: str, forbidden: str) -> str:
    if found := re.search(f'["\r\n\ud800-\udfff{forbidden}]', text):
        raise ValueError(f"a .snp file cannot hold the {found[0]!r} in {text!r}")
    return text


def from_snp(data: bytes, source: str, name: str | None = None) -> Snapshot:
    """A snapshot named `name`, or else as the file says. `source` names the file in errors.

    Rows that are not SELECTED become read-only. Raises SnapshotError.
    """
    try:
        lines = decode_file(data, source, MAX_BYTES).split("\n")
    except TextError as error:
        raise SnapshotError(str(error)) from None
    tags = _tags(lines)
    entries: dict[str, Entry] = {}
    missing: dict[str, str] = {}
    for number, row in _rows(lines, source):
        try:
            if row["PV"] in entries or row["PV"] in missing:
                raise ValueError("is listed twice")
            if (entry := _entry(row)) is None:
                missing[row["PV"]] = "it had no value"
            else:
                entries[row["PV"]] = entry
        except ValueError as error:
            raise SnapshotError(f"{source}, line {number}: {row['PV']:.80}: {error}") from None
    if not entries:
        raise SnapshotError(f"{source}: has no values")
    if name is None:
        name = re.sub(r"[^\w .+-]+", "-", tags.get("Snapshot name:", ""))[:60].strip(" .+-") or "imported"
    created = _date(tags.get("Date:", ""), max(entry.time_ns for entry in entries.values()), source)
    author, described = tags.get("Creator:", ""), tags.get("Description:", "").split("\n")
    for line in described:
        pv, _, why = line.removeprefix(_NOT_SAVED).strip().partition(" ")
        if line.startswith(_NOT_SAVED) and pv and pv not in entries:
            missing.setdefault(pv, why)
    comment = "\n".join(line for line in described if not line.startswith((_NOTE, _NOT_SAVED)))
    return Snapshot(check_name(name), created, entries, author, comment, missing)


def _comment(line: str) -> str | None:
    """A spreadsheet pads comments with separators, and quotes some."""
    if line.startswith('"#'):
        line = line.rstrip(",;\t").removesuffix('"')[1:]
    return line.lstrip()[1:].rstrip(",;\t").strip() if line.lstrip().startswith("#") else None


def _tags(lines: Sequence[str]) -> dict[str, str]:
    tags: dict[str, list[str]] = {}
    current: list[str] = []
    for comment in map(_comment, lines):
        if comment in _RESERVED:
            current = tags.setdefault(comment, [])
        elif comment is None:
            current = []
        elif comment.startswith("Date:") and current is not tags.get(
            "Description:"
        ):  # as CS-Studio writes it
            tags.setdefault("Date:", []).append(comment.removeprefix("Date:"))
        else:
            current.append(comment)
    return {tag: "\n".join(values).strip() for tag, values in tags.items()}


def _date(text: str, newest_ns: int, source: str) -> datetime:
    """A file with no date is as old as its newest value."""
    try:
        if text:
            return datetime.fromisoformat(text.split("\n")[0]).astimezone(UTC)
        return datetime.fromtimestamp(newest_ns / 1e9, UTC) if newest_ns else datetime.now(UTC)
    except (ValueError, OverflowError):
        raise SnapshotError(f"{source}: Date: expected yyyy-MM-dd HH:mm:ss.SSS, found {text!r:.60}") from None


def _rows(lines: Sequence[str], source: str) -> Iterator[tuple[int, dict[str, str]]]:
    columns: list[str] = []
    separator = ","
    for number, line in enumerate(lines, 1):
        if not line.strip(",; \t") or _comment(line) is not None:
            continue
        where = f"{source}, line {number}"
        if not columns:
            separator = max(",;\t", key=line.count)
            columns = [cell.strip().upper() for cell in _cells(line, separator, where)]
            if absent := [name for name in ("PV", "VALUE_TYPE", "VALUE") if name not in columns]:
                raise SnapshotError(f"{where}: expected a header with the columns {', '.join(absent)}")
            continue
        cells = _cells(line, separator, where)
        if any(cells[len(columns) :]) or len(cells) <= max(map(columns.index, ("PV", "VALUE_TYPE", "VALUE"))):
            raise SnapshotError(f"{where}: expected {len(columns)} columns, found {len(cells)}")
        row = dict(zip(columns, cells, strict=False))
        if not (row["PV"] and row["PV"].isprintable()):
            raise SnapshotError(f"{where}: expected a PV's name, found {row['PV']!r:.80}")
        yield number, row


def _cells(line: str, separator: str, where: str) -> list[str]:
    """The csv module would refuse a long array, unless its limit were raised for the whole process."""
    cell = re.compile(rf' *+(?:"((?:[^"]++|"")*+)" *|([^"{separator}]*+))({separator}|\Z)')
    cells: list[str] = []
    position = 0
    while found := cell.match(line, position):
        cells.append(found[2].strip() if found[1] is None else found[1].replace('""', '"'))
        if not found[3]:
            return cells
        position = found.end()
    raise SnapshotError(f"{where}: has a stray quotation mark")


def _entry(row: Mapping[str, str]) -> Entry | None:
    kind, text = row["VALUE_TYPE"].lower(), row["VALUE"]
    if kind in _NO_TYPE or (text in _NO_VALUE and (text or kind != "string")):
        return None
    value, states = _value(text, kind)
    readback = row.get("READBACK_VALUE", "")
    if (severity := row.get("SEVERITY", "").upper() or "NONE") not in _SEVERITIES:
        raise ValueError(f"expected a SEVERITY among {', '.join(_SEVERITIES)}, found {severity!r:.40}")
    stamp = re.fullmatch(r"([0-9]{1,11})(?:\.([0-9]{1,9}))?", row.get("TIMESTAMP", ""))
    return Entry(
        value,
        states,
        int(stamp[1]) * 10**9 + int(stamp[2] or 0) if stamp else 0,
        _SEVERITIES.index(severity),
        row.get("READBACK") or None,
        _readback_value(readback, kind),
        _flag(row, "READ_ONLY", False) or not _flag(row, "SELECTED", True),
        kind in ("float", "float_array"),
    )


def _readback_value(text: str, kind: str) -> Value | None:
    """The file gives only the setting's type, and a readback may have another."""
    if text in _NO_VALUE:
        return None
    for each in ("double" if kind in _INTEGERS else kind, "double_array", *(["enum"] if "~" in text else [])):
        with contextlib.suppress(ValueError):
            return _value(text, each)[0]
    return text


def _flag(row: Mapping[str, str], column: str, default: bool) -> bool:
    text = row.get(column, "").lower()
    if text not in ("", "0", "1", "true", "false"):
        raise ValueError(f"expected 0 or 1 as {column}, found {text!r:.40}")
    return text in ("1", "true") if text else default


def _value(text: str, kind: str) -> tuple[Value, tuple[str, ...]]:
    if kind == "enum":
        label, _, choices = text.partition("~")
        states = _items(choices) if choices else ()
        return _state(label, states), states
    if kind == "enum_array":
        labels, _, choices = text.partition("~")
        return tuple(_state(label, _items(choices) if choices else ()) for label in _items(labels)), ()
    if kind.endswith("_array"):
        return tuple(_scalar(item, kind.removesuffix("_array")) for item in _items(text)), ()
    return _scalar(text, kind), ()


def _state(label: str, states: tuple[str, ...]) -> Scalar:
    """A state that has no name is written as its number."""
    return (
        states.index(label) if label in states else int(label) if re.fullmatch("[0-9]{1,5}", label) else label
    )


def _items(text: str) -> tuple[str, ...]:
    if not (text.startswith("[") and text.endswith("]")):
        raise ValueError(f"expected a list like [1;2], found {text!r:.40}")
    return tuple(text[1:-1].split(";")) if text != "[]" else ()


def _scalar(text: str, kind: str) -> Scalar:
    if kind == "string":
        return text
    if kind == "boolean" and text.lower() in ("true", "false"):
        return int(text.lower() == "true")
    if kind in _INTEGERS and re.fullmatch("-?[0-9]{1,20}", text):
        return int(text)
    if kind not in (*_INTEGERS, "double", "float", "number", "boolean"):
        raise ValueError(f"the VALUE_TYPE {kind!r:.40} is not one that Channel Access has")
    try:
        number = float(text)
    except ValueError:
        raise ValueError(f"expected a number like 1.5, found {text!r:.40}") from None
    if kind in _INTEGERS and not number.is_integer():
        raise ValueError(f"expected an integer, found {text!r:.40}")
    return int(number) if kind in _INTEGERS else number

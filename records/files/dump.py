"""Printing a database as a .db file that base can load too."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from records.core import menus
from records.core.convert import LINKS, Dbf
from records.core.fields import ARRAY, INDIRECT, Field
from records.core.record import Record
from records.database import Database
from records.files.text import escape
from records.types.io import Io

# What processing leaves behind, rather than what was declared.
_STATE = frozenset("NAME STAT SEVR AMSG NSTA NSEV NAMSG ACKS LCNT PACT PUTF RPRO UDF NORD".split())  # noqa: SIM905


def dump(db: Database) -> str:
    aliases: dict[Record, list[str]] = defaultdict(list)
    for name, record in db.aliases.items():
        aliases[record].append(name)
    blocks = [_breaktable(name, points) for name, points in db.breaktables.items()]
    for record in db:
        lines = [f"    {line}\n" for line in _body(record, aliases.get(record, []))]
        blocks.append(f'record({record.RTYP}, "{record.NAME}") {{\n{"".join(lines)}}}\n')
    return "\n".join(blocks)


def _breaktable(name: str, points: list[tuple[float, float]]) -> str:
    rows = "".join(f"    {raw!r} {engineering!r}\n" for raw, engineering in points)
    return f'breaktable("{name}") {{\n{rows}}}\n'


def _body(record: Record, aliases: list[str]) -> Iterator[str]:
    yield from (f'alias("{name}")' for name in aliases)
    needs_python = _python_fields(record)
    for name, field in record.fields.items():
        # Base keeps arrays and long strings behind pointers, where a file cannot reach.
        if name in _STATE or field.flags & ARRAY or (field.flags & INDIRECT and field.dbf is Dbf.STRING):
            continue
        value = getattr(record, name)
        if value != field.default or (name == "VAL" and not record.UDF):
            line = f"field({name}, {_literal(record, field, value)})"
            yield f"# {line}: needs Python device support" if name in needs_python else line
    for name, text in record.info.items():
        yield f'info("{name}", {_quoted(text)})'


def _python_fields(record: Record) -> set[str]:
    """The fields that mean nothing without this IOC's Python code."""
    names = {"SNAM", "INAM"}
    if record.SCAN == menus.IO_INTR:
        names.add("SCAN")
    if isinstance(record, Io) and record.DTYP and record.DTYP not in record.DEVICES:
        names |= {"DTYP", record.DEVICE_LINK}
    return names


def _literal(record: Record, field: Field, value: Any) -> str:
    if field.dbf in LINKS:
        value = value.text
    elif field.dbf is Dbf.MENU and value < len(record.choices(field)):
        value = record.choices(field)[value]
    elif isinstance(value, float):
        value = repr(float(value)).removesuffix(".0")
    elif not isinstance(value, str):
        value = str(int(value))
    return _quoted(value)


def _quoted(text: str) -> str:
    # No escape gets "$(" into a field of base.
    return '"' + escape(text).replace("$(", "$ (").replace("${", "$ {") + '"'

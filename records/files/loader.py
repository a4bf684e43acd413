"""Making records from .db, .template and .substitutions files."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Any, Final

from records.calc import compile_expression
from records.core.convert import LINKS, STRING, Dbf, encode, fit
from records.core.errors import ConversionError, DatabaseError
from records.core.fields import ARRAY, Field
from records.core.link import NO_LINK, Link
from records.core.record import Record
from records.database import Database, collector_paused
from records.files import db_syntax, values
from records.files.decoding import StrPath
from records.files.macros import Macros, check_expanded
from records.files.source import Expander, Source, search_path
from records.files.substitutions import instances
from records.files.text import FileError, Place, find, read_text, suggestion
from records.links.syntax import relaxed_json

SUBSTITUTION_SUFFIXES: Final = (".substitutions", ".substitution", ".subs", ".sub", ".subst")
_REMEMBERED_VALUES: Final = 4096
_BREAKTABLE = re.compile(r"^[ \t]*breaktable\s*\([^{}]*\{[^{}]*\}", re.MULTILINE)


class Loader:
    """Loads files into one database, and until that starts can tell where each record was defined."""

    def __init__(self, db: Database) -> None:
        self.db = db
        self.folder = Path()  # what relative names start from: a script's `cd` moves it
        self._sources: list[Source] = []
        self._values: dict[tuple[type, str, str], Any] = {}  # so that alike records share their values

    def find(self, name: StrPath, via: Place | None) -> Path:
        folders = search_path(self.folder, os.environ.get("EPICS_DB_INCLUDE_PATH", ""))
        return find(name, [*folders, self.folder, *([Path(via.path).parent] if via else [])])

    def load_records(self, name: StrPath, macros: Macros, via: Place | None = None) -> None:
        with collector_paused():
            source = Expander(self.folder, macros, None).expand(self.find(name, via), via)
            self._apply(source)
        if not source.text or source.text.isspace():
            self.db.log.warning("%s is empty", name)

    def load_substitutions(self, name: StrPath, macros: Macros, via: Place | None = None) -> None:
        cache: dict[Path, list[str]] = {}
        paths: dict[str, Path] = {}
        with collector_paused():
            for template, definitions, place in instances(self.find(name, via), via):
                own = macros.updated(definitions)
                with place.locating_errors():
                    if "$" in template:
                        template = Macros.of(os.environ).expand(own.expand(template))
                        check_expanded(template)
                    if template not in paths:
                        paths[template] = self.find(template, place)
                    self._apply(Expander(self.folder, own, macros, cache).expand(paths[template], place))

    def load_definitions(self, path: Path, via: Place | None = None) -> None:
        """Take the breaktables of a .dbd file. The rest of it describes C code."""
        text = read_text(path)
        for found in _BREAKTABLE.finditer(text):
            self._apply(Source(found[0], [(0, Place(path, text.count("\n", 0, found.start()) + 1, via))]))

    def locate(self, record: Record, cause: str) -> str:
        """`cause` with the line of the first field that it mentions, or else of the record."""
        places: dict[str, tuple[Source, int]] = {}
        names = [record.NAME, *(alias for alias, target in self.db.aliases.items() if target is record)]
        for source in self._sources:
            if not any(name in source.text for name in names):
                continue
            ours = False
            for kind, position, first, second in db_syntax.parse(source):
                if kind == "record" and (ours := second in names):
                    places.setdefault("", (source, position))
                elif kind == "field" and ours:
                    places[first] = source, position
        for word in (*re.findall(r"\w+", cause.replace(record.NAME, "", 1)), ""):
            if word in places:
                source, position = places[word]
                return source.place(position).describe(cause)
        return cause

    def _apply(self, source: Source) -> None:
        self._sources.append(source)
        record: Record | None = None
        position = 0
        try:
            for kind, position, first, second in db_syntax.parse(source):  # noqa: B007
                if kind == "field":
                    if record is not None:
                        self._set(record, first, second)
                elif kind == "record":
                    record = self._record(first, second)
                elif kind == "alias":
                    self._alias(self._existing(first), second)
                elif kind == "breaktable":
                    self.db.breaktables.setdefault(first, values.breakpoints(second))
                elif record is not None and kind == "info":
                    record.info = {**record.info, first: second}
                elif record is not None:
                    self._alias(record, first)
        except FileError:
            raise
        except DatabaseError as error:
            raise source.place(position).error(error) from None

    def _record(self, rtyp: str, name: str) -> Record | None:
        """The record that the following fields are for. "*" is any type, and "#" deletes."""
        check_expanded(name)
        if rtyp == "*":
            return self._existing(name)
        if rtyp == "#":
            if name in self.db:
                self.db.remove(name)
            return None
        kind = self.db.record_types.get(rtyp)
        if kind is None:
            check_expanded(rtyp)
            hint = suggestion(rtyp, self.db.record_types)
            raise DatabaseError(f"record type {rtyp[:80]!r} is not supported{hint}")
        if name not in self.db:
            return self.db.create(kind, name)
        record = self.db[name]
        if rtyp != record.RTYP:
            raise DatabaseError(f"{name} is already defined as {record.RTYP}, and cannot become {rtyp}")
        return record

    def _existing(self, name: str) -> Record:
        check_expanded(name)
        if name not in self.db:
            raise DatabaseError(f"there is no record {name[:80]} yet")
        return self.db[name]

    def _alias(self, record: Record, name: str) -> None:
        check_expanded(name)
        if self.db.aliases.get(name) is not record:
            self.db.alias(record, name)

    def _set(self, record: Record, name: str, text: str) -> None:
        key = type(record), name, text
        value = self._values.get(key)
        if value is not None:
            setattr(record, name, value)
            return
        field = record.fields.get(name)
        if field is None or name == "NAME":
            hint = suggestion(name, record.fields.keys() - {"NAME"})
            raise DatabaseError(
                f"{record.NAME}: {record.RTYP} records have no field {name[:80]} to set{hint}"
            )
        try:
            check_expanded(text)
            value = self._convert(record, field, text)
        except ValueError as error:
            raise DatabaseError(f"{record.NAME}.{name}: {error}") from None
        if field.flags & ARRAY:
            self.db.configure(record, name, value)
            return
        setattr(record, name, value)
        if name == "VAL":
            record.UDF = 0
            return
        if len(self._values) >= _REMEMBERED_VALUES:
            self._values.clear()
        self._values[key] = value

    def _convert(self, record: Record, field: Field, text: str) -> Any:
        if field.dbf in LINKS:
            return Link(text) if text.strip() else NO_LINK
        if field.flags & ARRAY:
            return relaxed_json(text) if text.startswith("[") else text
        if field.dbf is Dbf.DEVICE:
            return dict(zip("0123456789", record.DEVICES, strict=False)).get(text, text)
        if field.dbf is not STRING:
            return values.number_or_choice(field, record.choices(field), text)
        if field.name in ("CALC", "OCAL") and text:
            compile_expression(text)
        size = record.shape(field)[2]
        if len(text) >= size:
            raise ConversionError(f"{text[:100]!r} is longer than {size - 1} characters")
        if len(encode(text)) >= size:  # it fits in Latin-1, so base may have loaded it
            self.db.log.warning("%s.%s is cut to %d bytes of UTF-8", record.NAME, field.name, size - 1)
        return fit(text, size)

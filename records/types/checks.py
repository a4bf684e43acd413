"""Whether a user's class can work as a record type."""

import inspect
import re
from typing import Final

from records.core.common import Common
from records.core.convert import STRING, Dbf, encode
from records.core.errors import DatabaseError
from records.core.fields import INDIRECT, Field
from records.core.record import Record

_NAME: Final = re.compile(r"[A-Za-z_][A-Za-z0-9_]{0,38}")
_HOOKS: Final = ("run", "prepare", "initialize", "started", "before_put", "after_put", "describe")


def check_record_type(kind: object) -> None:
    """Raises DatabaseError."""
    if not (isinstance(kind, type) and issubclass(kind, Record)):
        raise DatabaseError(f"a record type must be a subclass of Record, and {kind!r} is not")
    if not _NAME.fullmatch(kind.RTYP):
        raise DatabaseError(f'{kind.__name__} needs a name, as in class {kind.__name__}(Record, rtyp="name")')
    if problem := _problem(kind):
        raise DatabaseError(f"record type {kind.RTYP} {problem}")


def _problem(kind: type[Record]) -> str:
    for name, value in vars(kind).items():
        if name.isupper() and inspect.isfunction(value):
            return f"must call {value.__name__}() to declare {name}"
    if "VAL" not in kind.fields:
        return "needs a VAL field"
    if kind.run is Record.run:
        return "needs a run method, which processes it once"
    for hook in _HOOKS:
        if inspect.iscoroutinefunction(method := getattr(kind, hook)) or inspect.isgeneratorfunction(method):
            return f"needs a plain method as {hook}. To wait, run sets PACT and is called again"
    for name, field in kind.fields.items():
        if name in Common.fields and field.dbf is not Common.fields[name].dbf:
            return f"cannot declare {name}, which every record has"
        if problem := _field_problem(field):
            return f"has a field {name} {problem}"
    return ""


def _field_problem(field: Field) -> str:
    if not isinstance(field.dbf, Dbf):
        return "whose first argument must be a type, as in integer(Dbf.LONG, PP)"
    if (
        field.dbf is STRING
        and not field.flags & INDIRECT
        and not len(encode(field.default)) < max(field.size, 1) > 1
    ):
        return "whose first argument must be a size, with room for its default and a terminator"
    if field.dbf is not Dbf.MENU or field.name == "SSCN":  # whose default is no choice
        return ""
    has_default = isinstance(field.menu, tuple | list) and 0 <= field.default < len(field.menu)
    return "" if has_default else "that needs a tuple of choices, with its default among them"

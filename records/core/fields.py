"""Field tables. A record type lists its fields in its class body, and each becomes a slot.

    class Ai(Input, rtyp="ai"):
        VAL = double(PP)
        HOPR = LOPR = double(PROP)

A class without `rtyp` is a mixin: its fields are laid out in the record types that inherit it.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Final, TypeVar
from typing import cast as typed

from records.core.convert import CHOICES, Array, Dbf, cast
from records.core.link import NO_LINK, Link
from records.core.menus import Menu

T = TypeVar("T")

PP: Final = 1  # a client's put processes a passive record
PROP: Final = 2  # a change is a DBE_PROPERTY event
RO: Final = 4  # not writable once the IOC runs
MOD: Final = 8  # the record's `before_put` and `after_put` hooks are called around a put
ARRAY: Final = 16  # holds an array, whose type and capacity come from the record's `shape`
ASL0: Final = 32  # access security level 0, which VAL always has
UNSIGNED: Final = 64  # a LONG that links read as a ULONG
INDIRECT: Final = 128  # no ARRAY, but base reaches it as it does one: an empty put is no fault
_LIKE_VAL: Final = 256


@dataclass(frozen=True, slots=True)
class Field:
    """A field's type, default, flags and menu, as a .dbd file would give them."""

    dbf: Dbf
    default: Any
    flags: int = 0
    size: int = 0
    menu: Menu = ()
    name: str = ""

    def __post_init__(self) -> None:
        if not isinstance(self.flags, int):
            raise TypeError(
                f"expected flags such as PP, found {self.flags!r}: a first value is given as default="
            )


@dataclass(frozen=True, slots=True)
class _State:
    default: Any


@dataclass(frozen=True, slots=True)
class _Series:
    names: tuple[str, ...]
    field: Field


def double(flags: int = 0, default: float = 0.0) -> float:
    return typed(float, Field(Dbf.DOUBLE, float(default), flags))


def integer(dbf: Dbf, flags: int = 0, default: int = 0) -> int:
    return typed(int, Field(dbf, default, flags))


def like_val(flags: int = 0) -> Any:
    """A field with the type of the record's VAL."""
    return Field(Dbf.DOUBLE, 0, flags | _LIKE_VAL)


def string(size: int, flags: int = 0, default: str = "") -> str:
    return typed(str, Field(Dbf.STRING, default, flags, size))


def menu(choices: Menu, flags: int = 0, default: int = 0) -> int:
    return typed(int, Field(Dbf.MENU, default, flags, menu=choices))


def array(flags: int = 0) -> Array:
    return typed(Array, Field(Dbf.DOUBLE, None, flags | ARRAY))


def device_name() -> str:
    return typed(str, Field(Dbf.DEVICE, ""))


def inlink(flags: int = 0) -> Link:
    return typed(Link, Field(Dbf.INLINK, NO_LINK, flags))


def outlink(flags: int = 0) -> Link:
    return typed(Link, Field(Dbf.OUTLINK, NO_LINK, flags))


def fwdlink() -> Link:
    return typed(Link, Field(Dbf.FWDLINK, NO_LINK))


def series(pattern: str, keys: Iterable[str], field: object) -> tuple[str, ...]:
    """Alike fields named by `pattern`, such as INPA to INPU. The attribute holds their names."""
    assert isinstance(field, Field)
    return typed(tuple[str, ...], _Series(tuple(pattern.format(key) for key in keys), field))


def state(default: T) -> T:
    """A slot that clients do not see. Every record starts with the same `default`, so keep it immutable."""
    return typed(T, _State(default))


class RecordType(type):
    """Turns the field tables of a class and its bases into slots."""

    fields: dict[str, Field]
    slot_names: tuple[str, ...]
    slot_defaults: tuple[Any, ...]
    link_fields: tuple[Field, ...]
    link_types: dict[str, tuple[Dbf, Dbf]]  # for each field, the type to ask of a link and the field's own
    _declared: dict[str, Field | _State]

    def __new__(
        mcs, name: str, bases: tuple[type, ...], body: dict[str, Any], rtyp: str | None = None
    ) -> "RecordType":
        own: dict[str, Field | _State] = {}
        for key, value in list(body.items()):
            if isinstance(value, _Series):
                own.update(dict.fromkeys(value.names, value.field))
                body[key] = value.names
            elif isinstance(value, Field | _State):
                own[key] = body.pop(key)
        # The slots depend on the method resolution order, which only a class can work out.
        lineage = super().__new__(mcs, name, bases, {"__slots__": ()}).__mro__
        declared: dict[str, Field | _State] = {}
        for base in reversed(lineage):
            declared.update(vars(base).get("_declared", {}))
        declared.update(own)
        taken = {slot for base in lineage for slot in vars(base).get("__slots__", ())}
        if rtyp is not None:
            body["RTYP"] = rtyp
        has_layout = not bases or "RTYP" in body or any(getattr(base, "RTYP", "") for base in bases)
        body["__slots__"] = tuple(key for key in declared if key not in taken) if has_layout else ()
        cls = super().__new__(mcs, name, bases, body)
        cls._declared = own
        cls.fields = {
            key: _named(key, field, declared.get("VAL"))
            for key, field in declared.items()
            if isinstance(field, Field)
        }
        cls.slot_names = tuple(declared)
        cls.slot_defaults = tuple(cls.fields.get(key, slot).default for key, slot in declared.items())
        cls.link_fields = tuple(field for field in cls.fields.values() if field.default is NO_LINK)
        cls.link_types = {key: (_asked_type(field), field.dbf) for key, field in cls.fields.items()}
        return cls

    def __init__(cls, name: str, bases: tuple[type, ...], body: dict[str, Any], rtyp: str | None = None):
        super().__init__(name, bases, body)


def _asked_type(field: Field) -> Dbf:
    return Dbf.ULONG if field.flags & UNSIGNED else Dbf.USHORT if field.dbf in CHOICES else field.dbf


def _named(name: str, field: Field, val: Field | _State | None) -> Field:
    if field.flags & _LIKE_VAL and isinstance(val, Field):
        field = replace(field, dbf=val.dbf, default=cast(0, val.dbf), flags=field.flags & ~_LIKE_VAL)
    return replace(field, name=name, flags=field.flags | (ASL0 if name == "VAL" else 0))

"""From objects and complements to PVs: what config.tbl is to an equipment manager."""

import math
import re
from collections.abc import Iterable
from fnmatch import fnmatchcase
from typing import Annotated, Final, NamedTuple, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

_GLOB: Final = re.compile(r"\{([a-z0-9_*?!\[\]-]+)\}")
_PLAIN: Final = "[a-z0-9_]"
_MAX_GLOBS: Final = 3
_NUMBERS: Final = {"%f": r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?", "%d": r"[-+]?[0-9]+"}

_Word = Annotated[str, Field(pattern=r"^[!-~]{1,100}$")]


class Unknown(Exception):
    """The table has nothing for a message."""


class Order(NamedTuple):
    """The PV and the value that a `put` message stands for."""

    pv: str
    value: float | str


class Equipment(BaseModel):
    """An object, or a family of them.

    Braces in `name` hold globs, and what they match takes the place of each {} of a PV in turn, in capitals.
    A key of `put` is a word, whose PV is followed by =VALUE, or else %f or %d followed by a unit.
    """

    model_config = ConfigDict(extra="forbid", frozen=True)

    name: _Word
    put: dict[_Word, _Word] = {}
    get: dict[_Word, _Word] = {}

    @model_validator(mode="after")
    def _is_usable(self) -> Self:
        plain, globs = _GLOB.subn("", self.name)
        if not re.fullmatch(f"{_PLAIN}*", plain) or globs > _MAX_GLOBS:
            raise ValueError(
                f"expected a name of small letters, digits and _, with at most {_MAX_GLOBS} {{globs}}"
            )
        for complement, target in self.put.items():
            pv, equals, value = target.partition("=")
            if complement[:2] in _NUMBERS and equals:
                raise ValueError(f"put.{complement}: expected only a PV, since the message has the value")
            if complement[:2] not in _NUMBERS and not (pv and value):
                raise ValueError(f"put.{complement}: expected PV=VALUE, or else a key that starts %f or %d")
        if any(pv.count("{}") > globs for pv in (*self.put.values(), *self.get.values())):
            raise ValueError("expected a {glob} in the name for each {} of a PV")
        return self

    def member(self, name: str) -> list[str] | None:
        """What stands for each {}, if `name` is this object or one of this family."""
        found = re.fullmatch(_GLOB.sub(f"({_PLAIN}+)", self.name), name)
        if found and all(map(fnmatchcase, found.groups(), _GLOB.findall(self.name))):
            return [part.upper() for part in found.groups()]
        return None


def pv_to_get(table: Iterable[Equipment], name: str, complement: str) -> str:
    """Raises Unknown."""
    equipment, member = _find(table, name)
    if complement not in equipment.get:
        raise Unknown(f"{name} has no {complement} to get; it has {', '.join(equipment.get) or 'nothing'}")
    return _filled(equipment.get[complement], member)


def order_to_put(table: Iterable[Equipment], name: str, complement: str) -> Order:
    """Raises Unknown."""
    equipment, member = _find(table, name)
    for form, target in equipment.put.items():
        pv, _, constant = _filled(target, member).partition("=")
        if form[:2] not in _NUMBERS:
            if form == complement:
                return Order(pv, float(constant) if re.fullmatch(_NUMBERS["%f"], constant) else constant)
        elif (found := re.fullmatch(f"({_NUMBERS[form[:2]]}) ?{re.escape(form[2:])}", complement)) and (
            math.isfinite(value := float(found[1]))
        ):
            return Order(pv, value)
    raise Unknown(f"{name} does not take {complement}; it takes {', '.join(equipment.put) or 'nothing'}")


def _find(table: Iterable[Equipment], name: str) -> tuple[Equipment, list[str]]:
    for equipment in table:
        if (member := equipment.member(name)) is not None:
            return equipment, member
    raise Unknown(f"there is no object {name}")


def _filled(pv: str, member: Iterable[str]) -> str:
    for part in member:
        pv = pv.replace("{}", part, 1)
    return pv

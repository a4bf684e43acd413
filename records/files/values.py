"""The text of a field in a file, by base's rules. They are stricter than those for a client's put."""

import re
from itertools import pairwise
from typing import Any

from records.core.convert import DOUBLE, FLOAT, Dbf, cast, parse
from records.core.errors import ConversionError, DatabaseError
from records.core.fields import Field
from records.core.menus import Menu

_INTEGER = re.compile(r"([-+]?)(?:0[xX]([0-9a-fA-F]{1,40})|(0[0-7]{0,40})|([1-9][0-9]{0,40}))")
_REAL = re.compile(
    r"[-+]?(0x[0-9a-f]++(\.[0-9a-f]*)?(p[-+]?[0-9]+)?|([0-9]++\.?[0-9]*+|\.[0-9]+)(e[-+]?[0-9]+)?|inf(inity)?|nan)",
    re.IGNORECASE,
)
_NO_CHOICE = 65535


def real(text: str, dbf: Dbf = DOUBLE) -> float:
    if not _REAL.fullmatch(text.strip()):
        raise ConversionError(f"{text[:80]!r} is not a number")
    return parse(text, dbf)


def integer(text: str) -> int:
    """As in C, 0x10 is sixteen and 010 is eight."""
    found = _INTEGER.fullmatch(text.strip())
    if found is None:
        raise ConversionError(f"{text[:80]!r} is not an integer")
    sign, hexadecimal, octal, decimal = found.groups()
    number = int(sign + (hexadecimal or octal or decimal), 16 if hexadecimal else 8 if octal else 10)
    if not -(2**63) <= number < 2**64:
        raise ConversionError(f"{text!r} does not fit 64 bits")
    return number


def number_or_choice(field: Field, choices: Menu, text: str) -> Any:
    """The value for a numeric or menu field. Raises ConversionError."""
    if field.dbf in (FLOAT, DOUBLE):
        return real(text or "0", field.dbf)
    if field.dbf is not Dbf.MENU:
        return cast(integer(text or "0"), field.dbf)
    if text in choices:
        return choices.index(text)
    if _INTEGER.fullmatch(text.strip() or "0"):
        index = integer(text.strip() or "0")
        if 0 <= index < len(choices) or index == field.default == _NO_CHOICE:
            return index
    raise ConversionError(f"{text[:80]!r} is not one of {', '.join(map(repr, choices))}")


def breakpoints(text: str) -> list[tuple[float, float]]:
    """The (raw, engineering) points of a breaktable. Raises DatabaseError."""
    try:
        numbers = [real(word) for word in text.split()]
    except ConversionError as error:
        raise DatabaseError(f"breaktable: {error}") from None
    if len(numbers) % 2 or len(numbers) < 4:
        raise DatabaseError("a breaktable needs two or more pairs of a raw and an engineering value")
    points = list(zip(numbers[::2], numbers[1::2], strict=True))
    slopes = [(b[0] - a[0]) * (b[1] - a[1]) for a, b in pairwise(points)]
    if not (all(slope > 0 for slope in slopes) or all(slope < 0 for slope in slopes)):
        raise DatabaseError("a breaktable must rise or fall throughout")
    return points

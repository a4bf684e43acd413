"""Field types, and conversion between them by the rules of EPICS base.

A value is a float, an int, a str, or a one-dimensional numpy array (of objects, for strings).
Text travels as UTF-8; bytes that are not UTF-8 survive a round trip as surrogates.
"""

import math
import re
import sys
from enum import IntEnum
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from records.core.errors import ConversionError

Array = NDArray[Any]


class Dbf(IntEnum):
    """The type of a field. The first twelve are the choices of FTVL."""

    STRING = 0
    CHAR = 1
    UCHAR = 2
    SHORT = 3
    USHORT = 4
    LONG = 5
    ULONG = 6
    INT64 = 7
    UINT64 = 8
    FLOAT = 9
    DOUBLE = 10
    ENUM = 11
    MENU = 12
    DEVICE = 13
    INLINK = 14
    OUTLINK = 15
    FWDLINK = 16


STRING: Final = Dbf.STRING
FLOAT: Final = Dbf.FLOAT
DOUBLE: Final = Dbf.DOUBLE
STRING_SIZE: Final = 40
CHOICES: Final = frozenset({Dbf.ENUM, Dbf.MENU, Dbf.DEVICE})
LINKS: Final = frozenset({Dbf.INLINK, Dbf.OUTLINK, Dbf.FWDLINK})

# The type in which a client or a CA link gets a field, unless it asks for another. The rest are text.
NATIVE_TYPES: Final = {
    Dbf.CHAR: Dbf.UCHAR, Dbf.UCHAR: Dbf.UCHAR, Dbf.SHORT: Dbf.SHORT, Dbf.USHORT: Dbf.LONG, Dbf.LONG: Dbf.LONG,
    Dbf.ULONG: DOUBLE, Dbf.INT64: DOUBLE, Dbf.UINT64: DOUBLE, FLOAT: FLOAT, DOUBLE: DOUBLE,
    Dbf.ENUM: Dbf.ENUM, Dbf.MENU: Dbf.ENUM, Dbf.DEVICE: Dbf.ENUM,
}  # fmt: skip

_CODES: Final = ("O", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8", *["u2"] * 3, *["O"] * 3)
DTYPES: Final[dict[Dbf, np.dtype[Any]]] = {dbf: np.dtype(_CODES[dbf]) for dbf in Dbf}
INTEGER_RANGES: Final[dict[Dbf, tuple[int, int]]] = {
    dbf: (int(np.iinfo(dtype).min), int(np.iinfo(dtype).max))
    for dbf, dtype in DTYPES.items()
    if dtype.kind in "iu"
}

_INTEGER = re.compile(r"\s*([-+]?)(?:0[xX]([0-9a-fA-F]+)|(0[0-7]*)|([0-9]+))")
_REAL = re.compile(
    r"\s*([-+]?(?:0x(?:[0-9a-f]+\.?[0-9a-f]*|\.[0-9a-f]+)(?:p[-+]?[0-9]+)?"
    r"|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?|inf(?:inity)?|nan))",
    re.IGNORECASE,
)
_NOT_ZERO = re.compile(r"[-+0.]*[1-9]|[-+]?0x[0.]*[1-9a-f]")
_FLOAT_MIN: Final = float(np.finfo(np.float32).tiny)
_FLOAT_MAX: Final = float(np.finfo(np.float32).max)


def native_type(dbf: Dbf) -> Dbf:
    return NATIVE_TYPES.get(dbf, STRING)


def encode(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def decode(data: bytes) -> str:
    """The text before the first NUL."""
    return data.partition(b"\0")[0].decode("utf-8", "surrogateescape")


def fit(text: str, size: int = STRING_SIZE) -> str:
    """`text`, cut to fit `size` bytes with its terminator."""
    if len(text) < size and text.isascii():
        return text
    return decode(encode(text)[: size - 1])


def same(one: Any, other: Any) -> bool:
    """Whether two values are alike, where NaN is like NaN."""
    if isinstance(one, np.ndarray) and isinstance(other, np.ndarray):
        return one is other or np.array_equal(one, other, equal_nan=one.dtype.kind == "f")
    return type(one) is type(other) and (one == other or (one != one and other != other))


def parse(text: str, dbf: Dbf) -> float | int:
    """The number at the start of `text`. What follows it is taken for units; empty text is zero.

    As in C, the integer 0x10 is sixteen and 010 is eight.
    """
    if not text:
        return 0.0 if dbf in (FLOAT, DOUBLE) else 0
    if dbf in (FLOAT, DOUBLE):
        return _parse_real(text, dbf)
    found = _INTEGER.match(text)
    if dbf is Dbf.ULONG and (found is None or text[found.end() :][:1] in (".", "e", "E")):
        real = _parse_real(text, DOUBLE)
        if 0 <= real <= INTEGER_RANGES[dbf][1]:
            return int(real)
    if found is None:
        raise ConversionError(f"{text!r} is not an integer")
    sign, hexadecimal, octal, decimal = found.groups()
    digits = (hexadecimal or octal or decimal).lstrip("0")[:80] or "0"
    number = int(sign + digits, 16 if hexadecimal else 8 if octal else 10)
    low, high = INTEGER_RANGES[dbf]
    # Like strtoul, unsigned types take negative numbers and wrap them.
    if not (low if low else -high) <= number <= high:
        raise ConversionError(f"{text!r} does not fit a {dbf.name}")
    return number if low else number & high


def _parse_real(text: str, dbf: Dbf) -> float:
    found = _REAL.match(text)
    if found is None:
        raise ConversionError(f"{text!r} is not a number")
    literal = found[1].lower()
    try:
        number = float.fromhex(literal) if "x" in literal else float(literal)
    except OverflowError:
        number = math.inf
    low, high = (_FLOAT_MIN, _FLOAT_MAX) if dbf is FLOAT else (sys.float_info.min, sys.float_info.max)
    if (abs(number) > high and "inf" not in literal) or (abs(number) < low and _NOT_ZERO.match(literal)):
        raise ConversionError(f"{text!r} does not fit a {dbf.name}")
    return float(np.float32(number)) if dbf is FLOAT else number


def format_real(value: float, precision: int, single: bool = False) -> str:
    """A real number, of a FLOAT field if `single`, as base shows it to a client that asks for text."""
    nan_sign = "-" if value != value and math.copysign(1, value) < 0 else ""  # C shows it; Python does not
    if precision > 8 or precision < 0 or (abs(value) >= 1e8 if single else abs(value) > 1e16):
        most = 12 if single else 17
        precision = most if precision < 0 else min(precision, most)
        return f"{nan_sign}{value:.{precision}e}".rjust(precision + (6 if single else 7))
    if value != value or abs(value) > 1e7:
        return f"{nan_sign}{value:.{min(precision, 3)}f}"
    scale = 10**precision
    whole, real = int(abs(value)), np.float32 if single else float
    fraction = (int(real(abs(value) - whole) * real(scale) * real(10)) + 5) // 10
    if fraction >= scale:
        whole, fraction = whole + 1, fraction - scale
    sign = "-" if value < 0 else ""
    return f"{sign}{whole}.{fraction:0{precision}d}" if precision else f"{sign}{whole}"


def _truncate(value: float, dbf: Dbf) -> int:
    """A C cast on x86-64, where a real out of range becomes the register's most negative integer."""
    if dbf is Dbf.UINT64 and value >= 2.0**63:
        return int(value) if value < 2.0**64 else 0
    limit = 2**63 if dbf in (Dbf.ULONG, Dbf.INT64, Dbf.UINT64) else 2**31
    return int(value) if -limit <= value < limit else -limit


def cast(value: Any, dbf: Dbf, precision: int = 6) -> Any:
    """One value as type `dbf`. Integers wrap and reals are truncated, as in C."""
    if isinstance(value, str):
        return value if dbf is STRING else parse(value, dbf)
    if dbf is DOUBLE:
        return float(value)
    real = isinstance(value, float | np.floating)
    if dbf is STRING:
        return (
            format_real(float(value), precision, isinstance(value, np.float32)) if real else str(int(value))
        )
    if dbf is FLOAT:
        if value and abs(value) < math.inf:
            value = math.copysign(max(_FLOAT_MIN, min(_FLOAT_MAX, abs(value))), 1 if value > 0 else -1)
        return float(np.float32(value))
    number = _truncate(float(value), dbf) if real else int(value)
    low, high = INTEGER_RANGES[dbf]
    return number if low <= number <= high else (number - low) % (high - low + 1) + low


def cast_array(values: Any, dbf: Dbf, precision: int = 6) -> Array:
    """A sequence, or one value, as an array of `dbf`. The result may share memory with `values`."""
    dtype = DTYPES[dbf]
    array = np.frombuffer(values, np.uint8) if isinstance(values, bytes) else np.asarray(values).reshape(-1)
    if dtype.kind == "O":
        items = array if array.dtype.char == "f" else array.tolist()
        return np.array([fit(cast(item, STRING, precision)) for item in items], object)
    if array.dtype.kind in "OU":
        return np.array([cast(item, dbf) for item in array.tolist()], dtype)
    with np.errstate(invalid="ignore", over="ignore"):
        if array.dtype.char == "d" and dbf is FLOAT:
            clamped = np.copysign(np.abs(array).clip(_FLOAT_MIN, _FLOAT_MAX), array)
            array = np.where(np.isfinite(array) & (array != 0), clamped, array)
        elif array.dtype.kind == "f" and dtype.kind in "iu" and dbf is not Dbf.UINT64:
            array = array.astype(np.int64 if dbf in (Dbf.ULONG, Dbf.INT64) else np.int32)
        return array.astype(dtype, copy=False)

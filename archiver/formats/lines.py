"""Whole series of numeric scalars as lines of the raw format, without a Python step for each sample.

Each sample gets a row of equal width that has room for its longest form, and a mask that says which of
the row's bytes count. One boolean index then joins the rows, and one insertion escapes them.
"""

from typing import Final

import numpy as np

from archiver.samples import Array, Kind, Series
from archiver.times import SECOND

NEWLINE: Final = 0x0A
ESCAPE: Final = 0x1B
RETURN: Final = 0x0D
# Python clients strip lines, so a message that would end in one of these gets `fieldactualchange = false`.
WHITE_SPACE: Final = b"\t\x0b\x0c "
PADDING: Final = b"\x40\x00"

_ESCAPED: Final = np.zeros(256, np.uint8)
_ESCAPED[[ESCAPE, NEWLINE, RETURN]] = 1, 2, 3
_IS_WHITE: Final = np.zeros(256, bool)
_IS_WHITE[list(WHITE_SPACE)] = True
_ALL: Final = 0x0101010101010101

# Bytes in the order in which they are sent, the mask of those that count, and the most that can count.
Column = tuple[Array | int, Array | int, int]


def _spread(numbers: Array) -> tuple[Array, Array]:
    """Varints of numbers below 2**28 as 32-bit words, and the masks of their bytes."""
    word = numbers.astype(np.uint32)
    word += (word & 0x0FFFC000) * 3  # two halves of 14 bits move 2 bits apart
    word += word & 0x3F803F80  # and their halves move 1 bit apart
    above = word >> 8
    above |= above >> 8
    above |= above >> 8
    more = (above + 0x007F7F7F) & 0x00808080
    return word | more, more << 1 | 1


def _varint(numbers: Array) -> list[Column]:
    if numbers.max() < 1 << 28:
        return [(*_spread(numbers), 4)]
    top = (numbers >> 28).astype(np.uint8)
    word, mask = _spread(numbers & (1 << 28) - 1)
    long = (top != 0).astype(np.uint32)
    return [(word | long * 0x80808080, mask | long * 0x01010101, 4), (top, top != 0, 1)]


def varints(numbers: Array) -> bytes:
    """Numbers from 0 to 2**32, packed."""
    if not len(numbers):
        return b""
    rows, masks = _table(_varint(numbers), len(numbers))
    return rows[masks].tobytes()


def zigzag(numbers: Array) -> Array:
    wide = numbers.astype(np.int64)
    return (wide << 1) ^ (wide >> 63)


def _value(series: Series) -> tuple[list[Column], Array]:
    """The columns of field 3, and the last byte of each value."""
    kind, value = series.kind, series.value
    if kind in (Kind.SCALAR_SHORT, Kind.SCALAR_ENUM):
        coded = zigzag(value)
        return [(0x18, 1, 1), *_varint(coded)], _last_byte(coded)
    bits = value.view(f"u{value.itemsize}")
    if kind == Kind.SCALAR_BYTE:
        return [(0x011A, 0x0101, 2), (bits, 1, 1)], bits
    width = value.itemsize
    tag = 0x19 if width == 8 else 0x1D
    return [(tag, 1, 1), (bits, _ALL >> 8 * (8 - width), width)], (bits >> 8 * (width - 1)).astype(np.uint8)


def _last_byte(numbers: Array) -> Array:
    """Of varints below 2**21."""
    return np.where(numbers < 1 << 7, numbers, np.where(numbers < 1 << 14, numbers >> 7, numbers >> 14))


def _table(columns: list[Column], count: int) -> tuple[Array, Array]:
    layout = np.dtype([(f"f{number}", f"<u{width}") for number, (_, _, width) in enumerate(columns)])
    rows, masks = np.empty(count, layout), np.empty(count, layout)
    for number, (content, mask, _) in enumerate(columns):
        rows[f"f{number}"], masks[f"f{number}"] = content, mask
    return rows.view(np.uint8), masks.view(np.bool_)


def scalar_lines(series: Series, year_start: int) -> bytes:
    """The samples must lie in one year. Their extra fields are left out."""
    elapsed = series.time - year_start
    seconds = elapsed // SECOND
    nanos = (elapsed - seconds * SECOND).astype(np.uint32)
    value, last = _value(series)
    columns: list[Column] = [(0x08, 1, 1), *_varint(seconds), (0x10, 1, 1), *_varint(nanos), *value]
    for tag, alarm in ((0x20, series.severity), (0x28, series.status)):
        if (present := alarm != 0).any():
            word, mask = _spread(alarm)
            columns += [(tag, present, 1), (word, mask * present, 1 if alarm.max() < 128 else 4)]
            last = np.where(present, _last_byte(alarm), last)
    if (white := _IS_WHITE.take(last)).any():
        columns.append((int.from_bytes(PADDING, "little"), white * np.uint16(0x0101), 2))
    # The newline's mask is 2, which is true as well, and tells it from a 0A that must be escaped.
    rows, masks = _table([*columns, (NEWLINE, 2, 1)], len(series))
    return _escaped(rows, masks).tobytes()


def _escaped(rows: Array, masks: Array) -> Array:
    special = (rows == ESCAPE) | (rows == NEWLINE) | (rows == RETURN)
    places = np.flatnonzero(special & (masks.view(np.uint8) == 1))
    codes = _ESCAPED.take(rows.take(places))
    rows[places] = RETURN  # now the only byte that stands for an escape, so it is found again once joined
    joined: Array = rows[masks]
    places = np.flatnonzero(joined == RETURN)
    joined[places] = ESCAPE
    return np.insert(joined, places + 1, codes)

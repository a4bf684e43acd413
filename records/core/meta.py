"""What a client learns about a channel besides its value."""

import math
from dataclasses import dataclass
from typing import Final

from records.core.convert import INTEGER_RANGES, Dbf

Range = tuple[float, float]

NO_ALARM_LIMITS: Final = (math.nan,) * 4


@dataclass(slots=True)
class Meta:
    """A channel's units, precision, and display, control and alarm limits."""

    units: str = ""
    precision: int | None = None  # None: the record type has none, and text gets six decimals
    display: Range = (0, 0)  # low, high
    control: Range = (0, 0)
    alarm: tuple[float, float, float, float] = NO_ALARM_LIMITS  # LOLO, LOW, HIGH, HIHI


def type_range(dbf: Dbf) -> Range:
    """The limits that base reports for a field which has none of its own."""
    if dbf is Dbf.DOUBLE:
        return -1e300, 1e300
    if dbf is Dbf.FLOAT:
        return -1e30, 1e30
    return (0, 0) if dbf in (Dbf.MENU, Dbf.DEVICE) else INTEGER_RANGES.get(dbf, (0, 0))


def field_precision(dbf: Dbf, precision: int | None) -> int | None:
    """The record's PREC, if it has one, as it applies to a field other than VAL."""
    if dbf in (Dbf.FLOAT, Dbf.DOUBLE):
        return precision if precision is None or 0 <= precision <= 15 else 15
    return 0 if Dbf.CHAR <= dbf <= Dbf.UINT64 else precision

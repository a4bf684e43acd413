"""Units, ranges, limit alarms and deadbands, for the record types whose VAL is a quantity."""

import math
from typing import ClassVar, Final

from records.core import menus
from records.core.alarm import DBE_LOG, DBE_VALUE, Severity, Status
from records.core.common import Stamp
from records.core.fields import PP, PROP, RO, Field, double, like_val, menu, string
from records.core.meta import Meta, Range, field_precision, type_range
from records.core.record import Record

# The bands of a value in rising order, from 1, as the alarm filter counts them.
_LOLO, _LOW, _NORMAL, _HIGH, _HIHI = range(1, 6)
_NO_ALARM: Final = int(Severity.NO_ALARM)
_BAND_STATUS: Final = (Status.SOFT, Status.LOLO, Status.LOW, Status.NO_ALARM, Status.HIGH, Status.HIHI)
_FILTER_THRESHOLD: Final = 0.6321  # 1 - 1/e: a step passes after one time constant


def distance(value: float, last: float) -> float:
    """How far a value has moved, for deadbands, where NaN or an infinity equals only itself."""
    if value == last or (value != value and last != last):
        return 0
    moved = abs(value - last)
    return moved if moved == moved else math.inf


def filter_level(filtered: float, level: int, elapsed: float, time_constant: float) -> tuple[float, int]:
    """One step of the AFTC low-pass filter: the new AFVL, whose sign is the hysteresis, and the level."""
    if filtered == 0 or elapsed + time_constant == 0:
        return float(level), level
    weight = time_constant / (elapsed + time_constant)
    filtered = weight * filtered + (1 - weight if filtered > 0 else weight - 1) * level
    if not math.isfinite(filtered):
        return float(level), level
    if filtered - math.floor(filtered) > _FILTER_THRESHOLD:
        filtered = -filtered
    return filtered, abs(math.floor(filtered))


def elapsed_between(earlier: Stamp, later: Stamp) -> float:
    return later[0] - earlier[0] + (later[1] - earlier[1]) / 1e9


class Limits(Record):
    """Adds EGU, the display range, the four alarm limits and the monitor deadbands to a record."""

    # Fields that share VAL's display and control range, and fields of VAL's type that lack its units.
    RANGED: ClassVar = frozenset({"VAL", "HIHI", "HIGH", "LOW", "LOLO", "LALM", "ALST", "MLST"})
    UNITLESS: ClassVar[frozenset[str]] = frozenset()

    EGU = string(16, PROP)
    HOPR = LOPR = like_val(PROP)
    HIHI = LOLO = HIGH = LOW = like_val(PP | PROP)
    HHSV = LLSV = HSV = LSV = menu(menus.SEVERITY, PP | PROP)
    HYST = ADEL = MDEL = like_val()
    LALM = ALST = MLST = like_val(RO)

    def remember_value(self) -> None:
        self.MLST = self.ALST = self.LALM = self.VAL

    def check_alarms(self, previous: Stamp) -> None:
        if self.UDF:
            self.alarm(Status.UDF, self.UDFS)
        elif (self.HHSV or self.HSV or self.LSV or self.LLSV) and (band := self._band()) != _NORMAL:
            self._alarm_for(band)
        else:
            self.LALM = self.VAL

    def _band(self) -> int:
        value, last, slack = self.VAL, self.LALM, self.HYST
        if self.HHSV and (value >= self.HIHI or (last == self.HIHI and value >= last - slack)):
            return _HIHI
        if self.LLSV and (value <= self.LOLO or (last == self.LOLO and value <= last + slack)):
            return _LOLO
        if self.HSV and (value >= self.HIGH or (last == self.HIGH and value >= last - slack)):
            return _HIGH
        if self.LSV and (value <= self.LOW or (last == self.LOW and value <= last + slack)):
            return _LOW
        return _NORMAL

    def _alarm_for(self, band: int) -> None:
        severities = (_NO_ALARM, self.LLSV, self.LSV, _NO_ALARM, self.HSV, self.HHSV)
        severity = severities[band] if band <= _HIHI else _NO_ALARM
        if not severity:
            self.LALM = self.VAL
        elif self.alarm(_BAND_STATUS[band], severity):
            self.LALM = (0, self.LOLO, self.LOW, 0, self.HIGH, self.HIHI)[band]

    def post_past_deadbands(self) -> int:
        """Commit the alarm and post VAL as MDEL and ADEL allow. Returns the events posted."""
        events = self.commit_alarm() if self.NSTA or self.STAT or self.NSEV or self.SEVR else 0
        value = self.VAL
        moved = abs(value - self.MLST)
        if moved > self.MDEL or (moved != moved and distance(value, self.MLST) > self.MDEL):
            events |= DBE_VALUE
            self.MLST = value
        moved = abs(value - self.ALST)
        if moved > self.ADEL or (moved != moved and distance(value, self.ALST) > self.ADEL):
            events |= DBE_LOG
            self.ALST = value
        if events:
            self.post_value(events)
        return events

    def control_range(self) -> Range:
        return self.LOPR, self.HOPR

    def describe(self, field: Field) -> Meta:
        meta = Meta(display=type_range(field.dbf), control=type_range(field.dbf))
        if field.dbf is self.fields["VAL"].dbf and field.name not in self.UNITLESS:
            meta.units = self.EGU
        if (precision := getattr(self, "PREC", None)) is not None:
            meta.precision = precision if field.name == "VAL" else field_precision(field.dbf, precision)
        if field.name in self.RANGED:
            meta.display = self.LOPR, self.HOPR
            meta.control = self.control_range()
        if field.name == "VAL":
            meta.alarm = (
                self.LOLO if self.LLSV else math.nan,
                self.LOW if self.LSV else math.nan,
                self.HIGH if self.HSV else math.nan,
                self.HIHI if self.HHSV else math.nan,
            )
        return meta


class FilteredLimits(Limits):
    """Limit alarms that must last about AFTC seconds before they show."""

    AFTC = double()
    AFVL = double(RO)

    def check_alarms(self, previous: Stamp) -> None:
        if self.AFTC > 0.0 and not self.UDF:
            elapsed = elapsed_between(previous, self.stamp)
            self.AFVL, band = filter_level(self.AFVL, self._band(), elapsed, self.AFTC)
            self._alarm_for(band)
            return
        self.AFVL = 0.0
        if self.UDF or self.HHSV or self.HSV or self.LSV or self.LLSV:
            Limits.check_alarms(self, previous)
        else:
            self.LALM = self.VAL

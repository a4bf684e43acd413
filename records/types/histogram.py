"""histogram."""

import asyncio
import bisect
from typing import Any, Final

from records.core.alarm import DBE_CHANGE, Severity, Status
from records.core.convert import Array, Dbf, cast
from records.core.fields import ARRAY, ASL0, MOD, PROP, RO, Field, array, double, inlink, integer, menu, state
from records.core.link import NO_LINK
from records.core.meta import Meta, field_precision, type_range
from records.types.arrays import blank
from records.types.device import DONE, FAILED
from records.types.io import Input

_READ, _CLEAR, _START, _STOP = range(4)
_SIGNAL_FIELDS: Final = frozenset({"ULIM", "LLIM", "SGNL", "SVAL", "WDTH"})


class Histogram(Input, rtyp="histogram"):
    """Device support and `set` give it one sample at a time."""

    DEVICE_LINK = "SVL"

    VAL = array()
    NELM = integer(Dbf.USHORT, RO, 1)
    CSTA = integer(Dbf.SHORT, RO, 1)
    CMD = menu(("Read", "Clear", "Start", "Stop"), MOD | ASL0)
    ULIM = LLIM = double(MOD | PROP)
    WDTH = double(RO)
    SGNL = SDEL = double(MOD)
    SVAL = double()
    PREC = integer(Dbf.SHORT, PROP)
    SVL = inlink()
    MDEL = integer(Dbf.SHORT)
    MCNT = integer(Dbf.SHORT, RO)
    HOPR = LOPR = integer(Dbf.ULONG, PROP)
    INP = state(NO_LINK)

    _timer: asyncio.Handle | None = state(None)

    def prepare(self) -> None:
        super().prepare()
        self.NELM = max(self.NELM, 1)
        self.VAL = blank(self.NELM, Dbf.ULONG)
        self.WDTH = (self.ULIM - self.LLIM) / self.NELM

    def started(self) -> None:
        super().started()
        self._set_timer()

    def shape(self, field: Field) -> tuple[Dbf, int, int]:
        return (Dbf.ULONG, max(self.NELM, 1), 0) if field.flags & ARRAY else super().shape(field)

    def load_array(self, field: str) -> Array:
        return blank(0, Dbf.ULONG) if self.VAL is None else self.VAL.copy()

    def store_array(self, field: str, values: Array) -> None:
        self.VAL[: len(values)] = values

    def after_put(self, field: str) -> None:
        super().after_put(field)
        if field == "CMD":
            if self.CMD in (_READ, _CLEAR):
                self._clear()
            elif self.CMD in (_START, _STOP):
                self.CSTA = int(self.CMD == _START)
            else:
                return
            self.CMD = _READ
        elif field == "SGNL":
            self._count()
        elif field == "SDEL":
            self._set_timer()
        elif field in ("ULIM", "LLIM"):
            self.WDTH = (self.ULIM - self.LLIM) / self.NELM
            self._clear()

    def _clear(self) -> None:
        self.VAL[:] = 0
        self.MCNT = cast(self.MDEL + 1, Dbf.SHORT)
        self.UDF = 0

    def _count(self) -> None:
        if not self.CSTA:
            return
        if self.LLIM >= self.ULIM and self.NSEV < Severity.INVALID:
            self.STAT, self.SEVR = Status.SOFT.value, Severity.INVALID.value
        elif self.LLIM <= self.SGNL < self.ULIM:
            tops = range(1, self.NELM)  # a sample on the border of two bins counts for the lower
            index = bisect.bisect_left(tops, self.SGNL - self.LLIM, key=lambda top: top * self.WDTH)
            self.VAL[index] = int(self.VAL[index]) % 0xFFFF_FFFF + 1
            self.MCNT = cast(self.MCNT + 1, Dbf.SHORT)

    def _set_timer(self) -> None:
        if self.SDEL > 0:
            if self._timer is not None:
                self._timer.cancel()
            self._timer = self.db.defer(self._post_on_time, self.SDEL)

    def _post_on_time(self) -> None:
        if self.MCNT > 0:
            self.take_stamp()
            self.post_value(DBE_CHANGE)
            self.MCNT = 0
        self._set_timer()

    def coerce(self, value: Any) -> float:
        return float(value)

    def assign(self, value: Any) -> int:
        self.SGNL, self.UDF = value, 0
        self._pushed = None  # a sample counts once
        return DONE

    def invalidate(self, status: int = Status.COMM, message: str = "") -> None:
        self.alarm(status, Severity.INVALID, message)
        self.post_value(self.commit_alarm())

    def load_input(self) -> None:
        if self.load_constant(self.SVL, "SGNL"):
            self.UDF = 0

    def read_link(self) -> int:
        self.fetch(self.SVL, "SGNL")
        return DONE

    def convert(self, outcome: int) -> None:
        if outcome != FAILED:
            self._count()

    def post_changes(self) -> None:
        events = self.commit_alarm()
        if self.MCNT > self.MDEL:
            events |= DBE_CHANGE
            self.MCNT = 0
        self.post_value(events)

    def describe(self, field: Field) -> Meta:
        ranges = {"VAL": (self.LOPR, self.HOPR), "WDTH": (0, self.ULIM - self.LLIM)}
        limits = ranges.get(field.name, type_range(field.dbf))
        if field.name == "SDEL":
            return Meta("s", 2, limits, limits)
        precision = self.PREC if field.name in _SIGNAL_FIELDS else field_precision(field.dbf, None)
        return Meta("", precision, limits, limits)

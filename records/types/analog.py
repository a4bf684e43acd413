"""ai and ao."""

import math
from typing import Any

from records.core import menus
from records.core.alarm import DBE_CHANGE, Severity, Status
from records.core.convert import DOUBLE, Dbf, cast
from records.core.fields import MOD, PP, PROP, RO, Field, double, integer, menu, state
from records.core.meta import Meta, Range, type_range
from records.core.record import Record
from records.types.breakpoints import ENGINEERING_COLUMN, RAW_COLUMN, interpolate
from records.types.device import DONE, FAILED, RAW
from records.types.io import Input, Output
from records.types.limits import FilteredLimits, Limits
from records.types.soft import ASYNC_SOFT, GENERAL_TIME, RAW_SOFT, SOFT, TIMESTAMP


class _Analog(Record):
    """The conversion between raw counts and engineering units."""

    VAL = double(PP)
    PREC = integer(Dbf.SHORT, PROP)
    LINR = menu(menus.CONVERT, PP | MOD)
    EGUF = EGUL = double(PP | MOD)
    AOFF = ASLO = EOFF = double(PP)
    ESLO = double(PP, 1)
    ROFF = integer(Dbf.ULONG, PP)
    RVAL = integer(Dbf.LONG, PP)
    ORAW = integer(Dbf.LONG, RO)
    INIT = LBRK = integer(Dbf.SHORT, RO)

    def start_conversion(self, slope_is_kept: bool) -> None:
        self.INIT = 1
        if self.ESLO == 1 and self.EOFF == 0 and not (slope_is_kept and self.LINR == menus.SLOPE):
            self.EOFF = self.EGUL

    def after_put(self, field: str) -> None:
        super().after_put(field)
        if field in ("LINR", "EGUF", "EGUL"):
            self.INIT = 1

    coerce: Any = staticmethod(float)  # no method of our own, which would cost each `set` a call

    def to_engineering(self) -> float:
        value = float(self.RVAL + self.ROFF) * (self.ASLO or 1) + self.AOFF
        if self.LINR in (menus.SLOPE, menus.LINEAR):
            return value * self.ESLO + self.EOFF
        if self.LINR:
            value, within = self._look_up(RAW_COLUMN, value)
            if not within:
                self.alarm(Status.SOFT, Severity.MAJOR, "BPT Error")
        return value

    def choices(self, field: Field) -> menus.Menu:
        if field.name != "LINR":
            return field.menu
        return (*field.menu, *(name for name in self.db.breaktables if name not in field.menu))

    def _look_up(self, column: int, value: float) -> tuple[float, bool]:
        names = self.choices(self.fields["LINR"])
        table = self.db.breaktables.get(names[self.LINR]) if len(names) > self.LINR else None
        if table is None:
            return value, False
        value, self.LBRK, within = interpolate(table, column, value, 0 if self.INIT else self.LBRK)
        return value, within

    def set_raw(self, value: float) -> None:
        if self.LINR in (menus.SLOPE, menus.LINEAR):
            value = (value - self.EOFF) / self.ESLO if self.ESLO else 0.0
        elif self.LINR:
            value, within = self._look_up(ENGINEERING_COLUMN, value)
            if not within:
                self.alarm(Status.SOFT, Severity.MAJOR)
                return
        value = (value - self.AOFF) / (self.ASLO or 1) - self.ROFF
        if value >= 0.0:
            self.RVAL = int(value + 0.5) if value < 2147483646.5 else 2**31 - 1
        else:
            self.RVAL = int(value - 0.5) if value > 0.5 - 2**31 else -(2**31)


class Ai(_Analog, FilteredLimits, Input, rtyp="ai"):
    """Analog input: a floating-point reading, with conversion, smoothing and limit alarms."""

    DEVICES = (SOFT, RAW_SOFT, ASYNC_SOFT, TIMESTAMP, GENERAL_TIME)
    RANGED = Limits.RANGED | {"SVAL"}
    UNITLESS = frozenset({"ASLO", "AOFF", "SMOO"})

    ASLO = double(PP, 1)
    SMOO = SVAL = double()
    SIMM = menu(menus.SIMM, MOD)

    _has_history = state(False)  # VAL came from the link, so the next reading may be smoothed with it

    def initialize(self) -> None:
        super().initialize()
        self.start_conversion(slope_is_kept=self.DTYP != TIMESTAMP)

    def read_link(self) -> int:
        if self.INP.constant:
            return DONE
        value = self.INP.get(DOUBLE)
        if value is None:
            self._has_history = False
            return FAILED
        return self.take_linked(value)

    def take_linked(self, value: Any) -> int:
        self.VAL = self._smoothed(value) if self.SMOO and self._has_history else value
        self._has_history = True
        return DONE

    def accept_raw(self, value: Any) -> int:
        self.RVAL = cast(math.floor(value), Dbf.LONG) if abs(value) < 2**63 else 0
        return RAW

    def _smoothed(self, value: float) -> float:
        if self.SMOO and math.isfinite(self.VAL):
            return value * (1 - self.SMOO) + self.VAL * self.SMOO
        return value

    def convert(self, outcome: int) -> None:
        if outcome == RAW:
            value = self.to_engineering()
            if self.INIT and math.isfinite(self.VAL):
                self.VAL = value
            self.VAL = self._smoothed(value)
        if outcome != FAILED:
            self.UDF = 0 if self.VAL == self.VAL else 1
        self.INIT = 0

    def post_changes(self) -> None:
        events = self.post_past_deadbands()
        if events and self.RVAL != self.ORAW:
            self.post_if_changed("RVAL", "ORAW", events)


class Ao(_Analog, Limits, Output, rtyp="ao"):
    """Analog output: a floating-point setpoint, with drive limits, a rate limit and conversion."""

    DEVICES = (SOFT, RAW_SOFT, ASYNC_SOFT)
    RANGED = Limits.RANGED | {"OVAL", "PVAL", "IVOV"}
    UNITLESS = frozenset({"ASLO", "AOFF"})

    OVAL = OROC = IVOV = double()
    OIF = menu(("Full", "Incremental"))
    DRVH = DRVL = double(PP | PROP)
    RBV = ORBV = integer(Dbf.LONG, RO)
    PVAL = double(RO)
    OMOD = integer(Dbf.UCHAR, RO)
    SIMM = menu(menus.SIMM, MOD)

    def initialize(self) -> None:
        super().initialize()
        self.start_conversion(slope_is_kept=False)
        self.OVAL = self.PVAL = self.VAL
        self.remember_value()
        self.ORAW = self.RVAL

    def load_desired(self) -> None:
        if self.load_constant(self.DOL, "VAL"):
            self.UDF = int(self.VAL != self.VAL)

    def describe(self, field: Field) -> Meta:
        meta = super().describe(field)
        if field.name == "IVOV":
            meta.control = type_range(field.dbf)
        return meta

    def control_range(self) -> Range:
        return self.DRVL, self.DRVH

    def compute(self, closed_loop: bool) -> bool:
        value = self.VAL
        if closed_loop:
            self.VAL = self.PVAL  # a client's put does not count in closed loop
            self.PACT = 1
            value = self.DOL.get(DOUBLE)
            self.PACT = 0
            self._link_failed = value is None
            if value is not None and self.OIF:
                value += self.VAL
        if value is not None:
            self._aim(value)
        self.UDF = 0 if self.VAL == self.VAL else 1
        return True

    def _aim(self, value: float) -> None:
        if self.DRVH > self.DRVL:
            value = self.DRVH if value > self.DRVH else self.DRVL if value < self.DRVL else value
        self.VAL = self.PVAL = value
        step = value - self.OVAL
        if self.OROC and abs(step) > self.OROC:
            value = self.OVAL - self.OROC if step < 0 else self.OVAL + self.OROC
        self.OMOD = int(value != self.OVAL)
        self.OVAL = value
        self.set_raw(value)

    def substitute(self) -> None:
        self._aim(self.IVOV)

    def adopt(self, value: float) -> None:
        self.OMOD = int(value != self.OVAL)
        self.VAL = self.PVAL = self.OVAL = value
        self.UDF = 0 if value == value else 1
        self.set_raw(value)

    def output(self) -> float:
        return self.OVAL

    def post_changes(self) -> None:
        events = self.post_past_deadbands() | (DBE_CHANGE if self.OMOD else 0)
        self.INIT = 0
        if events:
            self.OMOD = 0
            self.post("OVAL", events)
            self.post_if_changed("RVAL", "ORAW", events | DBE_CHANGE)
            self.post_if_changed("RBV", "ORBV", events | DBE_CHANGE)

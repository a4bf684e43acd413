"""longin, longout, int64in and int64out."""

from typing import Any, ClassVar

from records.core import menus
from records.core.convert import Dbf, cast
from records.core.fields import MOD, PP, PROP, Field, integer, like_val, menu, outlink, state
from records.core.meta import Meta, Range
from records.types.device import FAILED
from records.types.io import Input, Output, output_wanted
from records.types.limits import FilteredLimits, Limits
from records.types.soft import ASYNC_SOFT, GENERAL_TIME, SOFT


class _IntegerIn(FilteredLimits, Input):
    DEVICES: ClassVar[menus.Menu] = (SOFT, ASYNC_SOFT)
    RANGED = Limits.RANGED | {"SVAL"}

    SVAL = like_val()

    def initialize(self) -> None:
        super().initialize()
        self.remember_value()

    def coerce(self, value: Any) -> Any:
        return cast(value, self.fields["VAL"].dbf)

    def convert(self, outcome: int) -> None:
        if outcome != FAILED:
            self.UDF = 0

    def post_changes(self) -> None:
        self.post_past_deadbands()


class _IntegerOut(Limits, Output):
    DEVICES = (SOFT, ASYNC_SOFT)
    REPORTS_FAILURE = False

    DRVH = DRVL = like_val(PP | PROP)
    IVOV = like_val()

    def initialize(self) -> None:
        super().initialize()
        self.remember_value()

    def control_range(self) -> Range:
        return (self.DRVL, self.DRVH) if self.DRVH > self.DRVL else (self.LOPR, self.HOPR)

    def compute(self, closed_loop: bool) -> bool:
        if closed_loop:
            if not self.fetch_desired():
                return True
            self.UDF = 0
        if self.DRVH > self.DRVL:
            self.VAL = max(self.DRVL, min(self.DRVH, self.VAL))
        return True

    def post_changes(self) -> None:
        self.post_past_deadbands()


class Longin(_IntegerIn, rtyp="longin"):
    """A 32-bit integer input with limit alarms."""

    DEVICES = (SOFT, ASYNC_SOFT, GENERAL_TIME)

    VAL = integer(Dbf.LONG, PP)


class _Int64(Limits):
    VAL = integer(Dbf.INT64, PP)
    HHSV = LLSV = HSV = LSV = menu(menus.SEVERITY, PP)

    def describe(self, field: Field) -> Meta:
        meta = super().describe(field)
        if field.name == "VAL":  # these types report even the limits that have no severity
            meta.alarm = self.LOLO, self.LOW, self.HIGH, self.HIHI
        return meta


class Int64in(_Int64, _IntegerIn, rtyp="int64in"):
    """A 64-bit integer input with limit alarms."""


class Int64out(_Int64, _IntegerOut, rtyp="int64out"):
    """A 64-bit integer output with drive limits and limit alarms."""


class Longout(_IntegerOut, rtyp="longout"):
    """A 32-bit integer output with drive limits and limit alarms. OOPT says when it writes."""

    VAL = integer(Dbf.LONG, PP)
    OUT = outlink(MOD)
    PVAL = integer(Dbf.LONG)
    OOCH = menu(menus.YES_NO, default=menus.YES)
    OOPT = menu(menus.OOPT)

    _target_is_new = state(True)

    def initialize(self) -> None:
        super().initialize()
        self.PVAL = self.VAL

    def after_put(self, field: str) -> None:
        super().after_put(field)
        if field == "OUT" and self.OOCH:
            self._target_is_new = True

    def drive(self) -> None:
        changed = self._target_is_new or self.VAL != self.PVAL
        if self.PACT or output_wanted(self.OOPT, self.VAL, self.PVAL, changed):
            super().drive()
        self.PVAL = self.VAL
        self._target_is_new = False

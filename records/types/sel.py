"""sel."""

import math
from typing import Final

from records.core.alarm import DBE_CHANGE, Severity, Status
from records.core.convert import Dbf
from records.core.fields import MOD, PP, RO, Field, double, inlink, integer, menu, series
from records.core.meta import Meta
from records.types.arguments import Arguments
from records.types.limits import Limits

_KEYS: Final = "ABCDEFGHIJKL"
_SPECIFIED, _HIGH, _LOW, _MEDIAN = range(4)


class Sel(Arguments, rtyp="sel"):
    """Selects one of its inputs: by number, or the highest, the lowest or the median."""

    RANGED = Limits.RANGED | {*_KEYS, *(f"L{key}" for key in _KEYS)}

    VAL = double(RO)
    SELM = menu(("Specified", "High Signal", "Low Signal", "Median Signal"))
    SELN = integer(Dbf.USHORT)
    NLST = integer(Dbf.USHORT, RO)
    NVL = inlink()
    KEYS = series("{}", _KEYS, double(PP | MOD))
    LINKS = series("INP{}", _KEYS, inlink(MOD))
    LASTS = series("L{}", _KEYS, double(RO))

    def initialize(self) -> None:
        self.load_constant(self.NVL, "SELN")
        for key in self.KEYS:
            setattr(self, key, math.nan)
        self.load_arguments()

    def run(self) -> None:
        self.PACT = 1
        if self._fetch():
            self._select()
        self.take_stamp()
        self.check_alarms(self.stamp)
        events = self.post_past_deadbands()
        self.post_if_changed("SELN", "NLST", events | DBE_CHANGE)
        self.post_arguments(events, everything=False)
        self.finish()

    def _fetch(self) -> bool:
        if self.SELM != _SPECIFIED:
            # Any input that fails raises an alarm, but as in base only the last stops the selection.
            failed = [key for key, link in self._inputs if not self.fetch(link, key)]
            return _KEYS[-1] not in failed
        if not self.fetch(self.NVL, "SELN"):
            return False
        return len(_KEYS) <= self.SELN or self.fetch(getattr(self, self.LINKS[self.SELN]), _KEYS[self.SELN])

    def _select(self) -> None:
        values = [getattr(self, key) for key in _KEYS]
        defined = sorted(value for value in values if value == value)
        if self.SELM == _SPECIFIED and len(values) > self.SELN:
            self.VAL = values[self.SELN]
        elif self.SELM in (_HIGH, _LOW):
            pick, nothing = (max, -math.inf) if self.SELM == _HIGH else (min, math.inf)
            self.VAL = pick(defined, default=nothing)
            if nothing != self.VAL:
                self.SELN = values.index(self.VAL)
        elif self.SELM == _MEDIAN:
            self.SELN = len(defined)
            self.VAL = defined[len(defined) // 2] if defined else math.nan
        else:
            self.alarm(Status.SOFT if self.SELM == _SPECIFIED else Status.CALC, Severity.INVALID)
            return
        self.UDF = int(self.VAL != self.VAL)

    def describe(self, field: Field) -> Meta:
        return Limits.describe(self, field)

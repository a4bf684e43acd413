"""mbbiDirect and mbboDirect: a word, with each bit in a field of its own."""

from typing import Any, Final

from records.core import menus
from records.core.alarm import DBE_ALARM, DBE_CHANGE, Severity, Status
from records.core.common import Stamp
from records.core.convert import Dbf, cast
from records.core.errors import PutError
from records.core.fields import ASL0, MOD, PP, PROP, RO, UNSIGNED, Field, integer, menu, series
from records.core.meta import Meta, field_precision
from records.types.device import RAW
from records.types.words import WORD, ShiftedWord, WordInput, WordOutput

_DIGITS: Final = tuple(f"{bit:X}" for bit in range(32))
_BIT_OF: Final = {f"B{digits}": bit for bit, digits in enumerate(_DIGITS)}


class _Bits(ShiftedWord):
    VAL = integer(Dbf.LONG, PP | UNSIGNED)
    NOBT = integer(Dbf.SHORT, RO | PROP)
    MLST = integer(Dbf.LONG, RO)

    def spread_bits(self) -> None:
        for name, bit in _BIT_OF.items():
            setattr(self, name, self.VAL >> bit & 1)

    def describe(self, field: Field) -> Meta:
        return Meta(precision=self.NOBT if field.name == "VAL" else field_precision(field.dbf, None))


class MbbiDirect(_Bits, WordInput, rtyp="mbbiDirect"):
    """Reads a word, and shows each of its bits in a field."""

    SVAL = integer(Dbf.LONG, UNSIGNED)
    BITS = series("B{}", _DIGITS, integer(Dbf.UCHAR, PP))

    def initialize(self) -> None:
        super().initialize()
        self.spread_bits()
        self.MLST, self.ORAW = self.VAL, self.RVAL

    def read_raw(self) -> int:
        if self.fetch(self.INP, "RVAL"):
            self.RVAL &= self.MASK
        return RAW

    def convert(self, outcome: int) -> None:
        if outcome == RAW:
            self.assign(cast(self.RVAL >> (self.SHFT & 31), Dbf.LONG))

    def check_alarms(self, previous: Stamp) -> None:
        if self.UDF:
            self.alarm(Status.UDF, Severity.INVALID)

    def post_changes(self) -> None:
        alarm = self.commit_alarm()
        if self._field_monitors is None:
            self.spread_bits()
        else:
            for name, bit in _BIT_OF.items():
                before, now = getattr(self, name), self.VAL >> bit & 1
                setattr(self, name, now)
                self.post(name, alarm if before == now else alarm | DBE_CHANGE)
        self.post_word(alarm)


class MbboDirect(_Bits, WordOutput, rtyp="mbboDirect"):
    """Writes a word whose bits can also be set one by one."""

    REPORTS_FAILURE = False

    OMSL = menu(menus.OMSL, PP)
    RVAL = integer(Dbf.ULONG, PP | RO)
    OBIT = integer(Dbf.LONG, RO)
    IVOV = integer(Dbf.LONG)
    BITS = series("B{}", _DIGITS, integer(Dbf.UCHAR, PP | MOD | ASL0))

    def initialize(self) -> None:
        super().initialize()
        if not self.UDF:
            self.spread_bits()
        elif word := sum(1 << bit for name, bit in _BIT_OF.items() if getattr(self, name)):
            self.VAL, self.UDF = cast(word, Dbf.LONG), 0
        self.MLST, self.ORAW, self.ORBV = self.VAL, self.RVAL, self.RBV

    def before_put(self, field: str) -> None:
        super().before_put(field)
        if field in _BIT_OF and self.OMSL == menus.CLOSED_LOOP:
            raise PutError(f"the bits of {self.NAME} cannot be written in closed loop")

    def after_put(self, field: str) -> None:
        super().after_put(field)
        if field in _BIT_OF:
            mask = 1 << _BIT_OF[field]
            chosen = mask if getattr(self, field) else 0
            self.VAL = cast(self.VAL & ~mask | chosen, Dbf.LONG)
            self.OBIT = cast(self.OBIT & ~mask | chosen, Dbf.LONG)
            self.UDF = 0
            self.set_raw()

    def set_raw(self) -> None:
        self.RVAL = self.shifted(self.VAL)

    def compute(self, closed_loop: bool) -> bool:
        if closed_loop:
            if not self.fetch(self.DOL, "VAL"):
                return False
        elif self.UDF:
            self.alarm(Status.UDF, self.UDFS, "UDFS")
            return False
        self.adopt(self.VAL)
        return True

    def adopt(self, value: int) -> None:
        super().adopt(value)
        self.spread_bits()

    def output(self) -> Any:
        return self.VAL if self.SIMM else self.VAL & WORD

    def raw_output(self) -> int:
        return self.RVAL & self.MASK if self.is_raw and not self.SIMM else self.RVAL

    def post_changes(self) -> None:
        self.spread_bits()
        events = self.post_word(self.commit_alarm()) | DBE_CHANGE
        changed, self.OBIT = self.OBIT ^ self.VAL, self.VAL
        if self._field_monitors is not None:
            for name, bit in _BIT_OF.items():
                if events & DBE_ALARM or changed >> bit & 1:
                    self.post(name, events)
        self.post_if_changed("RBV", "ORBV", events)

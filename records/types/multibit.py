"""mbbi and mbbo."""

import contextlib
from collections.abc import Sequence
from operator import attrgetter
from typing import Final

from records.core import menus
from records.core.alarm import DBE_CHANGE, Severity, Status
from records.core.common import Stamp
from records.core.convert import Dbf, parse
from records.core.errors import ConversionError, DatabaseError
from records.core.fields import INDIRECT, MOD, PP, PROP, RO, Field, double, integer, menu, series, string
from records.core.menus import Menu
from records.types.binary import Discrete, DiscreteInput
from records.types.device import FAILED, RAW
from records.types.words import ShiftedWord, WordOutput

_STATES: Final = (
    "ZR", "ON", "TW", "TH", "FR", "FV", "SX", "SV", "EI", "NI", "TE", "EL", "TV", "TT", "FT", "FF",
)  # fmt: skip
_UNKNOWN: Final = 0xFFFF
_names = attrgetter(*(f"{state}ST" for state in _STATES))
_values = attrgetter(*(f"{state}VL" for state in _STATES))


class _Multibit(Discrete, ShiftedWord):
    NAMES = series("{}ST", _STATES, string(26, PP | MOD | PROP))
    VALUES = series("{}VL", _STATES, integer(Dbf.ULONG, PP | MOD))
    SEVERITIES = series("{}SV", _STATES, menu(menus.SEVERITY, PP))
    UNSV = menu(menus.SEVERITY, PP)
    NOBT = integer(Dbf.USHORT, RO)
    SDEF = integer(Dbf.SHORT, RO)

    def name_states(self, names: Sequence[str]) -> None:
        if len(names) > len(_STATES):
            raise DatabaseError(f"{self.NAME}: {len(names)} states are more than the 16 of an {self.RTYP}")
        self.configure(**dict(zip(self.NAMES, names, strict=False)))
        self.configure(**dict(zip(self.VALUES, range(len(names)), strict=False)))
        self._count_states()

    def _count_states(self) -> None:
        self.SDEF = int(any(_names(self)) or any(_values(self)))

    def prepare(self) -> None:
        super().prepare()
        self._count_states()

    def after_put(self, field: str) -> None:
        super().after_put(field)
        self._count_states()
        if field in self.NAMES and self.NAMES.index(field) == self.VAL:
            self.post_value(DBE_CHANGE)

    def states(self) -> Menu:
        names: Menu = _names(self)
        return names[: max((index + 1 for index, name in enumerate(names) if name), default=0)]

    def state_name(self, index: int) -> str:
        return getattr(self, self.NAMES[index]) if index < len(_STATES) else "Illegal Value"

    def state_index(self, name: str) -> int | None:
        names: Menu = _names(self)
        return names.index(name) if self.SDEF and name in names else None

    def state_severity(self) -> int:
        return getattr(self, self.SEVERITIES[self.VAL]) if len(_STATES) > self.VAL else self.UNSV

    def check_state(self, severity: int) -> None:
        self.alarm(Status.STATE, severity)
        if self.VAL != self.LALM and not self.alarm(Status.COS, self.COSV):
            self.LALM = self.VAL


class Mbbi(_Multibit, DiscreteInput, rtyp="mbbi"):
    """Multi-bit binary input: one of up to 16 named states, chosen by the raw value."""

    AFTC = double()  # base keeps no state for this filter, so it has no effect
    AFVL = double(RO)

    def read_raw(self) -> int:
        raw = self.RVAL if self.INP.constant else self.INP.get(Dbf.LONG)
        if raw is None:
            return FAILED
        self.RVAL = raw & self.MASK
        return RAW

    def convert(self, outcome: int) -> None:
        if outcome != RAW:
            return
        self.UDF = 0
        raw = self.RVAL >> (self.SHFT & 31)
        if self.SDEF:
            values = _values(self)
            self.VAL = values.index(raw) if raw in values else _UNKNOWN
        else:
            self.VAL = raw & 0xFFFF

    def check_alarms(self, previous: Stamp) -> None:
        if self.UDF:
            self.alarm(Status.UDF, self.UDFS)
        else:
            self.check_state(self.state_severity())


class Mbbo(_Multibit, WordOutput, rtyp="mbbo"):
    """Multi-bit binary output: one of up to 16 named states, each with its raw value."""

    REPORTS_FAILURE = False

    VAL = integer(Dbf.ENUM, PP | INDIRECT)

    def initialize(self) -> None:
        super().initialize()
        self.set_raw()
        self.remember_value()

    def shape(self, field: Field) -> tuple[Dbf, int, int]:
        if field.name == "VAL" and not self.SDEF:
            return Dbf.USHORT, 1, 0
        return super().shape(field)

    def state_index(self, name: str) -> int | None:
        """Unlike the other types, mbbo takes a number with anything after it."""
        if (index := super().state_index(name)) is None and name:
            with contextlib.suppress(ConversionError):
                number = int(parse(name, Dbf.USHORT))
                return number if number < len(self.states()) else None
        return index

    def set_raw(self) -> None:
        if self.SDEF and len(_STATES) <= self.VAL:
            self.alarm(Status.SOFT, Severity.INVALID)
            return
        raw = getattr(self, self.VALUES[self.VAL]) if self.SDEF else self.VAL
        self.RVAL = self.shifted(raw)

    def compute(self, closed_loop: bool) -> bool:
        if closed_loop:
            if not self.fetch(self.DOL, "VAL"):
                return False
        elif self.UDF:
            self.alarm(Status.UDF, self.UDFS)
            return False
        self.adopt(self.VAL)
        return True

    def raw_output(self) -> int:
        return self.RVAL & self.MASK if self.is_raw else self.RVAL

    def check_alarms(self, previous: Stamp) -> None:
        self.check_state(self.state_severity())

    def post_changes(self) -> None:
        super().post_changes()
        self.post_if_changed("RBV", "ORBV", DBE_CHANGE)

"""bi and bo."""

import asyncio
from collections.abc import Sequence
from typing import Any

from records.core import menus
from records.core.alarm import DBE_CHANGE, Status
from records.core.common import Stamp
from records.core.convert import Dbf, cast
from records.core.errors import DatabaseError
from records.core.fields import PP, PROP, RO, Field, double, integer, menu, state, string
from records.core.menus import Menu
from records.core.meta import Meta, field_precision, type_range
from records.types.device import RAW
from records.types.soft import DB_STATE, GENERAL_TIME
from records.types.words import Word, WordInput, WordOutput


class Discrete(Word):
    """What the records with named states share."""

    VAL = integer(Dbf.ENUM, PP)
    COSV = menu(menus.SEVERITY, PP)
    LALM = MLST = integer(Dbf.USHORT, RO)

    def name_states(self, names: Sequence[str]) -> None:
        raise NotImplementedError

    def coerce(self, value: Any) -> Any:
        return int(value) if isinstance(value, int) and 0 <= value <= 0xFFFF else super().coerce(value)

    def remember_value(self) -> None:
        self.MLST = self.LALM = self.VAL
        self.ORAW = self.RVAL

    def post_changes(self) -> None:
        self.post_word(self.commit_alarm() if self.NSTA or self.STAT or self.NSEV or self.SEVR else 0)


class DiscreteInput(Discrete, WordInput):
    """The base of bi and mbbi, whose VAL is the number of a named state."""

    SVAL = integer(Dbf.ULONG)

    def initialize(self) -> None:
        super().initialize()
        self.remember_value()

    def load_simulated(self) -> None:
        if (value := self.SIOL.load(Dbf.USHORT)) is not None:
            self.SVAL = self.SVAL & ~0xFFFF | value


class _Binary(Discrete):
    ZNAM = ONAM = string(26, PP | PROP)
    ZSV = OSV = menu(menus.SEVERITY, PP)

    def name_states(self, names: Sequence[str]) -> None:
        if len(names) != 2:
            raise DatabaseError(f"{self.NAME}: a {self.RTYP} record has two states, not {len(names)}")
        self.configure(ZNAM=names[0], ONAM=names[1])

    def states(self) -> Menu:
        return (self.ZNAM,) if self.ZNAM and not self.ONAM else (self.ZNAM, self.ONAM)

    def state_name(self, index: int) -> str:
        return (self.ZNAM, self.ONAM)[index] if index < 2 else "Illegal_Value"

    def state_index(self, name: str) -> int | None:
        return 0 if name == self.ZNAM else 1 if name == self.ONAM else None

    def check_state(self) -> None:
        self.alarm(Status.STATE, self.OSV if self.VAL else self.ZSV)
        if self.VAL != self.LALM:
            self.alarm(Status.COS, self.COSV)
            self.LALM = self.VAL


class Bi(_Binary, DiscreteInput, rtyp="bi"):
    """Binary input: one of two named states, each with its alarm severity."""

    DEVICES = (*Discrete.DEVICES, DB_STATE)

    def read_raw(self) -> int:
        outcome = super().read_raw()
        if outcome == RAW and self.MASK:
            self.RVAL &= self.MASK
        return outcome

    def convert(self, outcome: int) -> None:
        if outcome == RAW:
            self.VAL = int(self.RVAL != 0)
            self.UDF = 0

    def check_alarms(self, previous: Stamp) -> None:
        if self.UDF == 1:
            self.alarm(Status.UDF, self.UDFS)
        elif self.VAL < 2:
            self.check_state()


class Bo(_Binary, WordOutput, rtyp="bo"):
    """Binary output: one of two named states. If HIGH is set, it returns to 0 after HIGH seconds."""

    DEVICES = (*Discrete.DEVICES, GENERAL_TIME, DB_STATE)

    HIGH = double()

    _timer: asyncio.Handle | None = state(None)

    def initialize(self) -> None:
        super().initialize()
        self.set_raw()
        self.remember_value()

    def load_desired(self) -> None:
        if self.load_constant(self.DOL, "VAL"):
            self.VAL = int(self.VAL != 0)
            self.UDF = 0

    def set_raw(self) -> None:
        self.RVAL = (self.MASK or self.VAL) if self.VAL else 0

    def compute(self, closed_loop: bool) -> bool:
        self.PACT = 1
        super().compute(closed_loop)
        self.PACT = 0
        self.set_raw()
        return True

    def raw_output(self) -> int:
        return self.RVAL if self.SIMM or self.device is not None else cast(self.RVAL, Dbf.LONG)

    def check_alarms(self, previous: Stamp) -> None:
        if self.UDF == 1:
            self.alarm(Status.UDF, self.UDFS)
        self.check_state()

    def post_changes(self) -> None:
        self._time_pulse()
        super().post_changes()
        self.post_if_changed("RBV", "ORBV", DBE_CHANGE)

    def _time_pulse(self) -> None:
        if self.VAL == 1 and self.HIGH > 0:
            if self._timer is not None:
                self._timer.cancel()
            self._timer = self.db.defer(self._end_pulse, self.HIGH)

    def _end_pulse(self) -> None:
        if self.PACT:
            self._time_pulse()
        else:
            self.VAL = 0
            self.process_safely()

    def describe(self, field: Field) -> Meta:
        if field.name == "HIGH":
            return Meta("s", 2, control=(0, 100_000))
        return Meta(precision=field_precision(field.dbf, None), control=type_range(field.dbf))

"""fanout, dfanout and seq: records that pass processing or a value on through a choice of 16 links."""

from collections.abc import Sequence
from functools import partial
from typing import Final

from records.core import menus
from records.core.alarm import DBE_CHANGE, Severity, Status
from records.core.convert import Dbf
from records.core.fields import (
    PP,
    PROP,
    Field,
    double,
    fwdlink,
    inlink,
    integer,
    menu,
    outlink,
    series,
    state,
)
from records.core.meta import Meta, field_precision, type_range
from records.core.record import Record
from records.types.arguments import borrowed_meta
from records.types.limits import Limits

_DIGITS: Final = "0123456789ABCDEF"
_EVERY: Final = range(16)
_ALL, _SPECIFIED, _MASK = range(3)


def _set_bits(mask: int) -> list[int]:
    return [index for index in _EVERY if mask >> index & 1]


class _Selector(Record):
    SELM = menu(("All", "Specified", "Mask"))
    SELN = integer(Dbf.USHORT, default=1)
    SELL = inlink()

    def initialize(self) -> None:
        self.load_constant(self.SELL, "SELN")


class _Trigger(_Selector):
    IS_TRIGGER = True

    VAL = integer(Dbf.LONG, PP)
    OFFS = integer(Dbf.SHORT)
    SHFT = integer(Dbf.SHORT, default=-1)

    def selection(self) -> Sequence[int]:
        if self.SELM == _ALL:
            return _EVERY
        if self.SELM == _SPECIFIED and self.SELN + self.OFFS in _EVERY:
            return (self.SELN + self.OFFS,)
        if self.SELM == _MASK and abs(self.SHFT) in _EVERY:
            return _set_bits(self.SELN >> self.SHFT if self.SHFT >= 0 else self.SELN << -self.SHFT)
        self.alarm(Status.SOFT, Severity.INVALID)
        return ()

    def post_alarm(self) -> int:
        self.UDF = 0
        self.take_stamp()
        events = self.commit_alarm()
        self.post_value(events)
        return events


class Fanout(_Trigger, rtyp="fanout"):
    """Processes the records behind the selected forward links."""

    LINKS = series("LNK{}", _DIGITS, fwdlink())

    def run(self) -> None:
        self.PACT = 1
        before = self.SELN
        self.fetch(self.SELL, "SELN")
        for index in self.selection():
            getattr(self, self.LINKS[index]).forward()
        events = self.post_alarm()
        if before != self.SELN:
            self.post("SELN", events | DBE_CHANGE)
        self.finish()


class Seq(_Trigger, rtyp="seq"):
    """Copies a value to each selected output link in turn, each after its own delay."""

    OLDN = integer(Dbf.USHORT)
    PREC = integer(Dbf.SHORT)
    DELAYS = series("DLY{}", _DIGITS, double())
    SOURCES = series("DOL{}", _DIGITS, inlink())
    VALUES = series("DO{}", _DIGITS, double())
    LINKS = series("LNK{}", _DIGITS, outlink())

    _steps: tuple[int, ...] = state(())  # those still to come

    def initialize(self) -> None:
        super().initialize()
        for source, value in zip(self.SOURCES, self.VALUES, strict=True):
            self.load_constant(getattr(self, source), value)
        self.OLDN = self.SELN

    def run(self) -> None:
        if self.PACT:
            self._take_step()
        else:
            self.PACT = 1
            if self.SELM != _ALL:
                self.fetch(self.SELL, "SELN")
            self._steps = tuple(filter(self._is_linked, self.selection()))
        if self._steps:
            delay = getattr(self, self.DELAYS[self._steps[0]])
            self.db.defer(partial(self.process_safely, resume=True), delay)
            return
        self.post_if_changed("SELN", "OLDN", self.post_alarm() | DBE_CHANGE)
        self.finish()

    def _is_linked(self, step: int) -> bool:
        return not (getattr(self, self.LINKS[step]).constant and getattr(self, self.SOURCES[step]).constant)

    def _take_step(self) -> None:
        step, self._steps = self._steps[0], self._steps[1:]
        value = self.VALUES[step]
        before = getattr(self, value)
        self.fetch(getattr(self, self.SOURCES[step]), value)
        self.take_stamp()
        getattr(self, self.LINKS[step]).put(getattr(self, value))
        if before != getattr(self, value):
            self.post(value, DBE_CHANGE)

    def describe(self, field: Field) -> Meta:
        if field.name in self.DELAYS:
            return Meta("s", 2, (10, 0), (0, 100_000))  # base has the display range this way round
        limits = type_range(field.dbf)
        meta = Meta("", field_precision(field.dbf, self.PREC), limits, limits)
        if field.name in self.VALUES:
            return borrowed_meta(meta, getattr(self, f"DOL{field.name[-1]}"))
        return meta


class Dfanout(_Selector, Limits, rtyp="dfanout"):
    """Data fanout: writes VAL to the selected output links."""

    VAL = double(PP)
    PREC = integer(Dbf.SHORT, PROP)
    LINKS = series("OUT{}", "ABCDEFGHIJKLMNOP", outlink())
    DOL = inlink()
    OMSL = menu(menus.OMSL)
    IVOA = menu(menus.IVOA)
    IVOV = double()

    def initialize(self) -> None:
        super().initialize()
        if self.load_constant(self.DOL, "VAL"):
            self.UDF = int(self.VAL != self.VAL)

    def run(self) -> None:
        closed_loop = self.OMSL == menus.CLOSED_LOOP and not self.DOL.constant
        failed = closed_loop and not self.fetch(self.DOL, "VAL")
        if closed_loop and not failed:
            self.UDF = int(self.VAL != self.VAL)
        self.PACT = 1
        self.take_stamp()
        self.fetch(self.SELL, "SELN")
        self.check_alarms(self.stamp)
        invalid = self.NSEV >= Severity.INVALID
        if invalid and self.IVOA == menus.SET_OUTPUT_TO_IVOV:
            self.VAL = self.IVOV
        if not invalid or self.IVOA in (menus.CONTINUE_NORMALLY, menus.SET_OUTPUT_TO_IVOV):
            for index in self._selection():
                getattr(self, self.LINKS[index]).put(self.VAL)
        self.post_past_deadbands()
        self.finish()
        self.failed = failed

    def _selection(self) -> Sequence[int]:
        if self.SELM == _ALL:
            return _EVERY
        if self.SELM == _SPECIFIED and len(_EVERY) >= self.SELN:
            return (self.SELN - 1,) if self.SELN else ()
        if self.SELM == _MASK:
            return _set_bits(self.SELN)
        self.alarm(Status.SOFT, Severity.INVALID)
        return ()

    def describe(self, field: Field) -> Meta:
        meta = super().describe(field)
        if field.name in ("HIHI", "HIGH", "LOW", "LOLO"):
            meta.control = type_range(field.dbf)
        return meta

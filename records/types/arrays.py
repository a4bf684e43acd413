"""waveform, aai, aao and subArray."""

import zlib
from typing import Any, Final

import numpy as np

from records.core import menus
from records.core.alarm import DBE_CHANGE, DBE_LOG, DBE_VALUE, Status
from records.core.common import Stamp
from records.core.convert import DTYPES, STRING_SIZE, Array, Dbf, encode
from records.core.errors import DatabaseError
from records.core.fields import ARRAY, PP, PROP, RO, Field, array, double, integer, menu, state, string
from records.core.link import NO_LINK, Link
from records.core.meta import Meta, Range, field_precision, type_range
from records.types.device import DONE, FAILED
from records.types.io import Input, Io, Output
from records.types.simulation import Unsimulated

MAX_BUFFER: Final = 1 << 27  # elements, for the types that allocate theirs at start

_POST: Final = ("Always", "On Change")
_ALWAYS, _ON_CHANGE = range(2)


def blank(count: int, dbf: Dbf) -> Array:
    if count > MAX_BUFFER:
        raise DatabaseError(f"a buffer of {count} elements is over the limit of {MAX_BUFFER}")
    return np.full(count, "", object) if dbf is Dbf.STRING else np.zeros(count, DTYPES[dbf])


def content(values: Array) -> bytes:
    """Bytes that differ when the elements do."""
    return encode("".join(f"{text}\0" for text in values)) if values.dtype.kind == "O" else values.tobytes()


class ArrayValue(Io):
    """A VAL of up to NELM elements of type FTVL. It holds just the NORD elements in use."""

    VAL = array(PP)
    PREC = integer(Dbf.SHORT, PROP)
    EGU = string(16, PROP)
    HOPR = LOPR = double(PROP)
    NELM = integer(Dbf.ULONG, RO | PROP, 1)
    FTVL = menu(menus.FTYPE, RO)
    NORD = integer(Dbf.ULONG, RO)

    def capacity(self) -> int:
        return max(self.NELM, 1)

    def first_count(self) -> int:
        """How many elements, all zero, the record starts with."""
        return 0

    def prepare(self) -> None:
        super().prepare()
        if self.VAL is None:
            self.hold(blank(self.first_count(), Dbf(self.FTVL)))

    def shape(self, field: Field) -> tuple[Dbf, int, int]:
        if field.flags & ARRAY:
            return Dbf(self.FTVL), self.capacity(), STRING_SIZE
        return super().shape(field)

    def hold(self, values: Array) -> None:
        self.VAL = values[: self.capacity()]
        self.NORD = len(self.VAL)

    def store_array(self, field: str, values: Array) -> None:
        before = self.NORD
        self.hold(values)
        if before != self.NORD:
            self.post("NORD", DBE_CHANGE)

    def fetch_array(self, link: Link) -> bool:
        values = link.get_array(Dbf(self.FTVL))
        if values is not None:
            self.hold(values)
        return values is not None or link.constant

    def load_constant_array(self, link: Link) -> None:
        if (values := link.load_array(Dbf(self.FTVL))) is not None:
            self.hold(values)
            self.UDF = 0

    def ranges(self) -> dict[str, Range]:
        return {"VAL": (self.LOPR, self.HOPR), "BUSY": (0, 1), "NORD": (0, self.capacity())}

    def describe(self, field: Field) -> Meta:
        limits = self.ranges().get(field.name, type_range(field.dbf))
        if field.name == "VAL":
            return Meta("" if self.FTVL in (Dbf.STRING, Dbf.ENUM) else self.EGU, self.PREC, limits, limits)
        units = self.EGU if field.name in ("HOPR", "LOPR") else ""
        return Meta(units, field_precision(field.dbf, self.PREC), limits, limits)


class _Hashed(ArrayValue):
    MPST = APST = menu(_POST)
    HASH = integer(Dbf.ULONG)

    def prepare(self) -> None:
        self.NELM = self.capacity()
        super().prepare()

    def post_changes(self) -> None:
        events = (
            self.commit_alarm()
            | (DBE_VALUE if self.MPST == _ALWAYS else 0)
            | (DBE_LOG if self.APST == _ALWAYS else 0)
        )
        on_change = (DBE_VALUE if self.MPST == _ON_CHANGE else 0) | (
            DBE_LOG if self.APST == _ON_CHANGE else 0
        )
        if on_change and (digest := zlib.crc32(content(self.VAL))) != self.HASH:
            events |= on_change
            self.HASH = digest
            self.post("HASH", DBE_VALUE)
        if events:
            self.post_value(events)


class ArrayInput(ArrayValue, Input):
    """The base of the records that read an array: waveform, aai and subArray."""

    _posted_count = state(0)

    def run(self) -> None:
        self._posted_count = self.NORD
        super().run()

    def assign(self, value: Any) -> int:
        self.hold(value)
        return DONE

    def load_input(self) -> None:
        self.load_constant_array(self.INP)

    def read_soft(self) -> int:
        outcome = super().read_soft()
        self.post_count()
        return outcome

    def read_link(self) -> int:
        return DONE if self.fetch_array(self.INP) else FAILED

    def read_simulated(self) -> int:
        outcome = DONE if self.fetch_array(self.SIOL) else FAILED
        self.post_count()
        return outcome

    def convert(self, outcome: int) -> None:
        self.UDF = 0
        self.post_count()

    def post_count(self) -> None:
        self.post_if_changed("NORD", "_posted_count", DBE_CHANGE)


class Waveform(_Hashed, ArrayInput, rtyp="waveform"):
    """An array of up to NELM elements of type FTVL, read from a device or a link."""

    NELM = integer(Dbf.ULONG, RO, 1)
    RARM = integer(Dbf.SHORT, PP)
    BUSY = integer(Dbf.SHORT, RO)

    @property
    def is_setting(self) -> bool:
        """A soft waveform with no source is the usual way to give an IOC a long string."""
        return self.INP is NO_LINK and not (self.read_only or self.DTYP or self.device)

    def read_soft(self) -> int:
        before = self._posted_count
        outcome = super().read_soft()
        self._posted_count = before  # base posts NORD again once it has the timestamp
        return outcome

    def read_simulated(self) -> int:
        if self.SIOL.constant:
            self.hold(self.VAL[:0])
        return DONE if self.fetch_array(self.SIOL) else FAILED


class Aai(_Hashed, ArrayInput, rtyp="aai"):
    """Array analog input: reads up to NELM elements of type FTVL."""

    def first_count(self) -> int:
        return int(self.NELM == 1)


class Aao(_Hashed, Output, rtyp="aao"):
    """Array analog output: writes up to NELM elements of type FTVL."""

    REPORTS_FAILURE = False

    IVOA = state(0)

    def load_desired(self) -> None:
        if self.OMSL == menus.CLOSED_LOOP:
            self.load_constant_array(self.DOL)

    def run(self) -> None:
        if not self.PACT:
            self.UDF = 0
            if self.OMSL == menus.CLOSED_LOOP and not self.fetch_array(self.DOL):
                self.finish_quietly()
                self.failed = True
                return
        super().run()
        self.failed = self.SIMM > menus.YES

    def compute(self, closed_loop: bool) -> bool:
        return True

    def adopt(self, value: Array) -> None:
        self.store_array("VAL", value)
        self.UDF = 0


class SubArray(Unsimulated, ArrayInput, rtyp="subArray"):
    """Reads NELM elements of another array, starting at INDX."""

    REPORTS_FAILURE = False

    MALM = integer(Dbf.ULONG, RO | PROP, 1)
    NELM = integer(Dbf.ULONG, PP, 1)
    INDX = integer(Dbf.ULONG, PP)
    BUSY = integer(Dbf.SHORT, RO)
    NORD = integer(Dbf.LONG, RO)

    def capacity(self) -> int:
        return max(self.MALM, 1)

    def prepare(self) -> None:
        super().prepare()
        self.MALM = self.capacity()
        self.NELM = min(self.NELM, self.MALM)

    def load_array(self, field: str) -> Array:
        values: Array = self.VAL
        return values[:0] if self.UDF else values

    def assign(self, value: Any) -> int:
        self.NELM, self.INDX = min(self.NELM, self.MALM), min(self.INDX, self.MALM - 1)
        self.hold(value[self.INDX : min(self.INDX + self.NELM, self.MALM)])
        return DONE

    def load_input(self) -> None:
        if (values := self.INP.load_array(Dbf(self.FTVL))) is not None:
            self.hold(values[self.INDX : min(self.INDX + self.NELM, self.MALM)])
            self.UDF = 0

    def read_link(self) -> int:
        self.NELM, self.INDX = min(self.NELM, self.MALM), min(self.INDX, self.MALM - 1)
        if not self.INP.constant:
            values = self.INP.get_array(Dbf(self.FTVL))
        elif (values := self.INP.load_array(Dbf(self.FTVL))) is None:
            values = self.VAL
        return FAILED if values is None else self.assign(values)

    def convert(self, outcome: int) -> None:
        self.post_count()
        self.UDF = int(outcome == FAILED or not self.NORD)

    def check_alarms(self, previous: Stamp) -> None:
        if self.UDF:
            self.alarm(Status.UDF, self.UDFS)

    def post_changes(self) -> None:
        self.post_value(self.commit_alarm() | DBE_CHANGE)

    def ranges(self) -> dict[str, Range]:
        return {**super().ranges(), "INDX": (0, self.MALM - 1), "NELM": (0, self.MALM)}

    def describe(self, field: Field) -> Meta:
        meta = super().describe(field)
        if field.name == "NELM":
            meta.control = 1, self.MALM
        return meta

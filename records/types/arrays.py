"""waveform."""

import zlib
from typing import Any, Final

import numpy as np

from records import menus
from records.alarm import DBE_CHANGE, DBE_LOG, DBE_VALUE
from records.convert import DTYPES, STRING_SIZE, Array, Dbf, encode
from records.device import DONE, FAILED
from records.fields import ARRAY, PP, PROP, RO, Field, array, double, integer, menu, string
from records.links.base import Link
from records.meta import Meta, field_precision, type_range
from records.types.io import Input, Io

_POST: Final = ("Always", "On Change")


def blank(count: int, dbf: Dbf) -> Array:
    return np.full(count, "", object) if dbf is Dbf.STRING else np.zeros(count, DTYPES[dbf])


class ArrayValue(Io):
    """A VAL of up to NELM elements of type FTVL. It holds just the NORD elements in use."""

    VAL = array(PP)
    PREC = integer(Dbf.SHORT, PROP)
    EGU = string(16, PROP)
    HOPR = LOPR = double(PROP)
    NELM = integer(Dbf.ULONG, RO, 1)
    FTVL = menu(menus.FTYPE, RO)
    NORD = integer(Dbf.ULONG, RO)
    MPST = APST = menu(_POST)
    HASH = integer(Dbf.ULONG)

    def prepare(self) -> None:
        super().prepare()
        self.NELM = max(self.NELM, 1)
        if self.VAL is None:
            self.VAL = blank(0, Dbf(self.FTVL))

    def shape(self, field: Field) -> tuple[Dbf, int, int]:
        if field.flags & ARRAY:
            return Dbf(self.FTVL), max(self.NELM, 1), STRING_SIZE
        return super().shape(field)

    def store_array(self, field: str, values: Array) -> None:
        self.VAL = values
        if len(values) != self.NORD:
            self.NORD = len(values)
            self.post("NORD", DBE_CHANGE)

    def fetch_array(self, link: Link) -> bool:
        values = link.get_array(Dbf(self.FTVL))
        if values is not None:
            self.store_array("VAL", values[: self.NELM])
        return values is not None or link.constant

    def load_constant_array(self, link: Link) -> None:
        if (values := link.load_array(Dbf(self.FTVL))) is not None:
            self.store_array("VAL", values[: self.NELM])
            self.UDF = 0

    def post_changes(self) -> None:
        events = self.commit_alarm() | (0 if self.MPST else DBE_VALUE) | (0 if self.APST else DBE_LOG)
        if self.MPST or self.APST:
            data = encode("\0".join(self.VAL)) if self.FTVL == Dbf.STRING else self.VAL.tobytes()
            if (digest := zlib.crc32(data)) != self.HASH:
                events |= DBE_CHANGE
                self.HASH = digest
                self.post("HASH", DBE_VALUE)
        if events:
            self.post_value(events)

    def describe(self, field: Field) -> Meta:
        ranges = {"VAL": (self.LOPR, self.HOPR), "BUSY": (0, 1), "NORD": (0, self.NELM)}
        limits = ranges.get(field.name, type_range(field.dbf))
        if field.name == "VAL":
            return Meta("" if self.FTVL in (Dbf.STRING, Dbf.ENUM) else self.EGU, self.PREC, limits, limits)
        units = self.EGU if field.name in ("HOPR", "LOPR") else ""
        return Meta(units, field_precision(field.dbf, self.PREC), limits, limits)


class ArrayInput(ArrayValue, Input):
    def assign(self, value: Any) -> int:
        self.store_array("VAL", value)
        return DONE

    def load_input(self) -> None:
        self.load_constant_array(self.INP)

    def read_link(self) -> int:
        return DONE if self.fetch_array(self.INP) else FAILED

    def read_simulated(self) -> int:
        return DONE if self.fetch_array(self.SIOL) else FAILED

    def convert(self, outcome: int) -> None:
        self.UDF = 0


class Waveform(ArrayInput, rtyp="waveform"):
    RARM = integer(Dbf.SHORT, PP)
    BUSY = integer(Dbf.SHORT, RO)

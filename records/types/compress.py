"""compress."""

from typing import Final

import numpy as np

from records.core import menus
from records.core.alarm import DBE_CHANGE, Severity, Status
from records.core.convert import DOUBLE, Array, Dbf
from records.core.errors import PutError
from records.core.fields import (
    ARRAY,
    ASL0,
    MOD,
    PP,
    PROP,
    RO,
    Field,
    array,
    double,
    inlink,
    integer,
    menu,
    state,
    string,
)
from records.core.meta import Meta, field_precision, type_range
from records.core.record import Record
from records.types.arrays import blank

_ALGORITHMS: Final = (
    "N to 1 Low Value", "N to 1 High Value", "N to 1 Average", "Average", "Circular Buffer", "N to 1 Median",
)  # fmt: skip
_LOW, _HIGH, _MEAN, _AVERAGE, _CIRCULAR, _MEDIAN = range(6)
_FIFO, _LIFO = range(2)
_RESETTING: Final = frozenset({"RES", "ALG", "PBUF", "BALG", "N"})


def _reduce(groups: Array, algorithm: int) -> Array:
    """One value for each row. A NaN counts for the lowest or highest only when it comes first."""
    if algorithm in (_LOW, _HIGH):
        extreme = (np.fmin if algorithm == _LOW else np.fmax).reduce(groups, axis=1)
        return np.where(np.isnan(groups[:, 0]), np.nan, extreme)
    if algorithm == _MEAN:
        return np.asarray(groups.cumsum(axis=1)[:, -1] / groups.shape[1])  # in order, to round as base does
    if algorithm == _MEDIAN:
        return np.sort(groups, axis=1)[:, groups.shape[1] // 2]
    return np.zeros(len(groups))


class Compress(Record, rtyp="compress"):
    """VAL is a ring of NSAM samples, of which NUSE are in use; `load_array` gives them in order."""

    VAL = array(PP)
    INP = inlink()
    RES = integer(Dbf.SHORT, MOD | ASL0)
    ALG = menu(_ALGORITHMS, MOD)
    PBUF = menu(menus.YES_NO, MOD)
    BALG = menu(("FIFO Buffer", "LIFO Buffer"), MOD)
    NSAM = integer(Dbf.ULONG, RO, 1)
    N = integer(Dbf.ULONG, MOD, 1)
    IHIL = ILIL = double()
    HOPR = LOPR = double(PROP)
    PREC = integer(Dbf.SHORT, PROP)
    EGU = string(16, PROP)
    OFF = NUSE = OUSE = INX = integer(Dbf.ULONG, RO)
    INPN = integer(Dbf.LONG, RO)
    CVB = double(RO)

    _sums: Array = state(np.zeros(0))

    def prepare(self) -> None:
        self.NSAM = max(self.NSAM, 1)
        self._reset()

    def _reset(self) -> None:
        self.NUSE = self.OFF = self.INX = self.RES = 0
        self.CVB = 0.0
        self.read_only = self.BALG == _LIFO
        self.VAL = blank(self.NSAM, DOUBLE)

    def after_put(self, field: str) -> None:
        super().after_put(field)
        if field in _RESETTING:
            self._reset()
            self._post_changes()

    def shape(self, field: Field) -> tuple[Dbf, int, int]:
        return (DOUBLE, max(self.NSAM, 1), 0) if field.flags & ARRAY else super().shape(field)

    def _first(self) -> int:
        return self.OFF if self.BALG else (self.OFF - self.NUSE) % self.NSAM

    def load_array(self, field: str) -> Array:
        if not self.NUSE:
            return np.zeros(0)
        head = self.VAL[self._first() : self._first() + self.NUSE]
        return np.concatenate((head, self.VAL[: self.NUSE - len(head)]))

    def store_array(self, field: str, values: Array) -> None:
        if self.BALG or self.VAL is None:
            raise PutError(f"{self.NAME} can be written only as a running FIFO buffer")
        np.put(self.VAL, self._first() + np.arange(len(values)), values, mode="wrap")
        self.OFF = (self.OFF + len(values)) % self.NSAM
        before, self.NUSE = self.NUSE, min(self.NUSE + len(values), self.NSAM)
        if before != self.NUSE:
            self.post("NUSE", DBE_CHANGE)

    def run(self) -> None:
        self.PACT = 1
        samples = self._read()
        with np.errstate(all="ignore"):
            results = samples if not len(samples) else self._compress(samples)
        if len(samples) and not len(results):
            self.finish_quietly()
            return
        self._append(results)
        self.UDF = 0
        self.take_stamp()
        self._post_changes()
        self.finish()

    def _read(self) -> Array:
        samples = None
        if (shape := self.INP.shape()) is not None:
            if self.INPN and shape[1] != self.INPN:
                self._reset()
            self.INPN = shape[1]
            samples = self.INP.get_array(DOUBLE)
        if samples is None or not len(samples):
            self.alarm(Status.LINK, Severity.INVALID)
            return np.zeros(0)
        return samples

    def _compress(self, samples: Array) -> Array:
        if self.ALG == _CIRCULAR:
            return samples
        if self.ALG == _AVERAGE:
            return self._average(samples[: self.NSAM])
        return self._compress_array(samples) if len(samples) > 1 else self._compress_scalar(float(samples[0]))

    def _average(self, samples: Array) -> Array:
        if len(self._sums) != self.NSAM:
            self._sums = np.zeros(self.NSAM)
        sums = self._sums[: len(samples)]
        sums[:] = sums + samples if self.INX else samples
        self.N = max(self.N, 1)
        self.INX += 1
        if self.INX < self.N:
            return sums[:0]
        self.INX = 0
        sums *= 1 / self.N
        return sums

    def _compress_array(self, samples: Array) -> Array:
        if self.ILIL < self.IHIL:
            inside = np.flatnonzero(~((samples < self.ILIL) | (samples > self.IHIL)))
            samples = samples[inside[0] if len(inside) else len(samples) :]
        self.N = max(self.N, 1)
        samples = samples[: self.NSAM * self.N]
        whole = len(samples) - len(samples) % self.N
        parts = [samples[:whole].reshape(-1, self.N), samples[whole:].reshape(1, -1)][
            : 1 + (self.PBUF == menus.YES)
        ]
        return np.concatenate([samples[:0], *(_reduce(part, self.ALG) for part in parts if part.size)])

    def _compress_scalar(self, value: float) -> Array:
        if self.ALG in (_MEAN, _MEDIAN):
            self.CVB = (self.INX * self.CVB + value) / (self.INX + 1)
        elif self.ALG <= _HIGH and (
            not self.INX or (value > self.CVB if self.ALG == _HIGH else value < self.CVB)
        ):
            self.CVB = value
        self.INX = self.INX + 1 if self.INX + 1 < self.N else 0
        return np.array([self.CVB] if not self.INX or self.PBUF == menus.YES else [])

    def _append(self, results: Array) -> None:
        count, kept = len(results), results[-self.NSAM :]
        self.OFF = (self.OFF + (-count if self.BALG else count)) % self.NSAM
        start, ordered = (self.OFF, kept[::-1]) if self.BALG else (self.OFF - len(kept), kept)
        np.put(self.VAL, start + np.arange(len(kept)), ordered, mode="wrap")
        self.NUSE = min(self.NUSE + count, self.NSAM)

    def _post_changes(self) -> None:
        alarm = self.commit_alarm()
        if alarm or self.NUSE != self.OUSE:
            self.post("NUSE", alarm | DBE_CHANGE)
            self.OUSE = self.NUSE
        self.post_value(alarm | DBE_CHANGE)

    def describe(self, field: Field) -> Meta:
        limits = (self.LOPR, self.HOPR) if field.name in ("VAL", "IHIL", "ILIL") else type_range(field.dbf)
        precision = self.PREC if field.name == "VAL" else field_precision(field.dbf, self.PREC)
        return Meta(self.EGU if field.dbf is DOUBLE else "", precision, limits, limits)

"""Samples of one PV, held as columns."""

from __future__ import annotations

import enum
import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Final, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# The fields with which the appliance marks the first sample after a gap.
LOST: Final = "cnxlostepsecs"
REGAINED: Final = "cnxregainedepsecs"
# The fields that are stored with a PV's samples, so that NAME.HIHI has a history without being archived itself.
STORED_FIELDS: Final = ("HIHI", "HIGH", "LOW", "LOLO", "LOPR", "HOPR", "DRVH", "DRVL", "DESC", "EGU", "PREC")

_DTYPES: Final[tuple[np.dtype[Any], ...]] = tuple(map(np.dtype, ("O", "i2", "f4", "u2", "i1", "i4", "f8")))


class Kind(enum.IntEnum):
    """The appliance's payload types. The first seven are also Channel Access's numbers for its types."""

    SCALAR_STRING = 0
    SCALAR_SHORT = 1
    SCALAR_FLOAT = 2
    SCALAR_ENUM = 3
    SCALAR_BYTE = 4
    SCALAR_INT = 5
    SCALAR_DOUBLE = 6
    WAVEFORM_STRING = 7
    WAVEFORM_SHORT = 8
    WAVEFORM_FLOAT = 9
    WAVEFORM_ENUM = 10
    WAVEFORM_BYTE = 11
    WAVEFORM_INT = 12
    WAVEFORM_DOUBLE = 13

    @property
    def is_waveform(self) -> bool:
        return self >= 7

    @property
    def is_text(self) -> bool:
        return self % 7 == 0

    @property
    def is_number(self) -> bool:
        return 0 < self < 7

    @property
    def element(self) -> Kind:
        return Kind(self % 7)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The numpy type of one element."""
        return _DTYPES[self % 7]


def common_kind(kinds: Collection[Kind]) -> Kind:
    """The kind that can show values of all these kinds."""
    elements = {kind.element for kind in kinds}
    if len(elements) > 1:
        elements = {Kind.SCALAR_STRING if Kind.SCALAR_STRING in elements else Kind.SCALAR_DOUBLE}
    return Kind(elements.pop() + 7 * any(kind.is_waveform for kind in kinds))


@dataclass(frozen=True, slots=True)
class Extra:
    """The fields, such as limits and connection marks, that are stored with a sample."""

    fields: Mapping[str, str]
    changed: bool = False  # the fields have just changed, and are not the daily repeat
    repeats: int = 0  # found only in imported data


class Sample(NamedTuple):
    """One value of a PV, with its timestamp and alarm."""

    time: int
    value: Any
    severity: int = 0
    status: int = 0
    extra: Extra | None = None


def objects(items: Collection[Any]) -> Array:
    """A one-dimensional array, even of arrays."""
    return np.fromiter(items, object, len(items))


@dataclass(frozen=True, slots=True)
class Series:
    """Samples of one kind in order of time. Strings and waveforms are held in arrays of objects."""

    kind: Kind
    time: Array  # int64
    value: Array
    severity: Array  # uint16
    status: Array  # uint16
    extra: Array | None = None  # an Extra or None for each sample

    @classmethod
    def of(cls, kind: Kind, samples: Sequence[Sample]) -> Series:
        time, value, severity, status, extra = zip(*samples, strict=True) if samples else [()] * 5
        if kind.is_waveform:
            values = objects([np.asarray(each, kind.dtype) for each in value])
        else:
            values = np.array(value, kind.dtype)
        alarms = np.array(severity, np.uint16), np.array(status, np.uint16)
        return cls(kind, np.array(time, np.int64), values, *alarms, objects(extra) if any(extra) else None)

    @classmethod
    def plain(cls, kind: Kind, time: Array, value: Array) -> Series:
        """Samples with no alarms."""
        return cls(kind, time, value, np.zeros(len(time), np.uint16), np.zeros(len(time), np.uint16))

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, which: slice | Array) -> Series:
        extra = None if self.extra is None else self.extra[which]
        return Series(
            self.kind, self.time[which], self.value[which], self.severity[which], self.status[which], extra
        )

    def __iter__(self) -> Iterator[Sample]:
        extra = [None] * len(self) if self.extra is None else self.extra
        return map(Sample, *(c.tolist() for c in (self.time, self.value, self.severity, self.status)), extra)

    @property
    def first(self) -> int:
        return int(self.time[0])

    @property
    def last(self) -> int:
        return int(self.time[-1])

    def sizes(self) -> Array:
        """Roughly the memory that each sample takes."""
        if self.kind.is_waveform:
            width = 64 if self.kind.is_text else self.kind.dtype.itemsize
            return np.array([128 + width * len(each) for each in self.value], np.int64)
        return np.full(len(self), 96 if self.kind.is_text else 20)

    @property
    def nbytes(self) -> int:
        return 20 * len(self) if self.kind.is_number else int(self.sizes().sum())

    def between(self, start: int, end: int) -> Series:
        """Both ends are included, here and in every range of time in the archiver."""
        if not len(self) or (start <= self.first and self.last <= end):
            return self
        return self[self.time.searchsorted(start) : self.time.searchsorted(end, "right")]

    def extras(self) -> list[tuple[int, Extra]]:
        if self.extra is None:
            return []
        return [(index, self.extra[index]) for index in np.flatnonzero(self.extra).tolist()]

    def having(self, field: str) -> Array:
        """Whether each sample carries this field."""
        found = np.zeros(len(self), bool)
        found[[index for index, extra in self.extras() if field in extra.fields]] = True
        return found

    def numbers(self) -> Array:
        """The values as doubles. A waveform gives its first element, and text gives NaN."""
        if self.kind.is_text:
            return np.full(len(self), np.nan)
        if self.kind.is_waveform:
            return np.array([each[0] if len(each) else np.nan for each in self.value], np.float64)
        return self.value.astype(np.float64, copy=False)

    def widened(self, kind: Kind) -> Series:
        """The same samples as `kind`, which is `common_kind` of theirs and another."""
        if kind == self.kind:
            return self

        def convert(values: Array) -> Array:
            return (values.astype(str) if kind.is_text else values).astype(kind.dtype)

        if self.kind.is_waveform:
            value = objects([convert(each) for each in self.value])
        else:
            value = objects(convert(self.value)[:, None]) if kind.is_waveform else convert(self.value)
        return replace(self, kind=kind, value=value)


def concatenate(parts: Sequence[Series]) -> Series:
    """Join series of one kind."""
    if len(parts) == 1:
        return parts[0]
    extra = None
    if any(part.extra is not None for part in parts):
        extra = np.concatenate([np.full(len(p), None) if p.extra is None else p.extra for p in parts])
    columns = zip(*((part.time, part.value, part.severity, part.status) for part in parts), strict=True)
    time, value, severity, status = map(np.concatenate, columns)
    return Series(parts[0].kind, time, value, severity, status, extra)


def run_starts(keys: Array) -> Array:
    """Where each run of equal keys begins."""
    return np.flatnonzero(np.concatenate(([len(keys) > 0], keys[1:] != keys[:-1])))


def runs(keys: Array) -> Iterator[slice]:
    return itertools.starmap(slice, itertools.pairwise([*run_starts(keys).tolist(), len(keys)]))


def merge(parts: Iterable[Series]) -> list[Series]:
    """Samples in any order become runs of one kind in order of time. Of equal times, the first stays."""
    parts = [part for part in parts if len(part)]
    if not parts:
        return []
    time = np.concatenate([part.time for part in parts])
    if (time[1:] > time[:-1]).all():
        return [concatenate(list(run)) for _, run in itertools.groupby(parts, lambda part: part.kind)]
    order = np.unique(time, return_index=True)[1]
    kinds = np.repeat([part.kind for part in parts], [len(part) for part in parts])
    pools = {kind: concatenate([p for p in parts if p.kind == kind]) for kind in {p.kind for p in parts}}
    place = np.empty(len(time), np.int64)
    for kind, pool in pools.items():
        place[kinds == kind] = np.arange(len(pool))
    return [pools[kinds[order[run.start]]][place[order[run]]] for run in runs(kinds[order])]


def within(parts: Iterable[Series], start: int, end: int) -> list[Series]:
    return [cut for part in parts if len(cut := part.between(start, end))]


def split(series: Series, samples: int, size: int) -> Iterator[Series]:
    """Pieces of at most so many samples and, unless one sample is larger, so many bytes."""
    if len(series) <= samples and series.nbytes <= size:
        yield series
        return
    filled, at = np.concatenate(([0], series.sizes().cumsum())), 0
    while at < len(series):
        fitting = int(filled.searchsorted(filled[at] + size, "right")) - 1
        end = min(at + samples, max(at + 1, fitting))
        yield series[at:end]
        at = end


def regroup(parts: Iterable[Series], samples: int, size: int = 1 << 20) -> Iterator[Series]:
    """A stream of one kind in pieces that are neither tiny nor huge."""
    held: list[Series] = []
    count = filled = 0
    for part in parts:
        if held and (count + len(part) > samples or filled + part.nbytes > size):
            yield from split(concatenate(held), samples, size)
            held, count, filled = [], 0, 0
        if len(part):
            held.append(part)
            count, filled = count + len(part), filled + part.nbytes
    if held:
        yield from split(concatenate(held), samples, size)

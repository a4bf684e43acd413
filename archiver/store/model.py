"""What goes into a store besides series: PVs, their settings, outages, and the engine's batches."""

from __future__ import annotations

import bisect
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Final, Literal, NamedTuple

import numpy as np

from archiver.samples import Array, Kind, Series, merge, runs

# Every numeric scalar of Channel Access fits a double exactly.
SCALARS: Final = np.dtype(
    [("time", "<i8"), ("value", "<f8"), ("pv", "<u4"), ("severity", "<u2"), ("status", "<u2"), ("kind", "u1")]
)
EVERY_PV: Final = 0  # in place of a PV's id, for an outage of the archiver itself

# An imported PV has history but has not been asked for. A deleted one is hidden, and may still have history.
State = Literal["active", "paused", "imported", "deleted"]
Method = Literal["MONITOR", "SCAN"]


@dataclass(frozen=True, slots=True)
class Settings:
    """What the user has chosen for a PV."""

    state: State = "active"
    method: Method = "MONITOR"
    period: float = 1.0
    policy: str = ""
    controller: str = ""  # a PV that suspends archiving while it is zero
    created: int = 0
    modified: int = 0


@dataclass(frozen=True, slots=True)
class Description:
    """What the IOC last said of a PV. `meta` holds the appliance's headers, such as EGU and HIHI."""

    kind: Kind | None = None
    count: int = 1
    host: str = ""
    meta: Mapping[str, str] = field(default_factory=dict)


@dataclass(slots=True, eq=False)
class Pv:
    """An archived PV as the catalog lists it."""

    id: int  # small, above zero, and never used again
    name: str
    settings: Settings
    description: Description
    revision: int = 0  # rises when the catalog's own methods change the PV


class Outage(NamedTuple):
    """A time when samples may have been missed. It is identified by `pv` and `start`."""

    pv: int
    start: int
    end: int | None
    reason: str


class Reduction(NamedTuple):
    """Samples before `until` have been reduced by this operator."""

    operator: str
    until: int


class Damage(NamedTuple):
    """A time range whose stored samples cannot be read, and why."""

    pv: int | None
    first: int
    last: int
    problem: str


class RemotePvStatus(NamedTuple):
    """What a shared store knows of a PV that another archiver records."""

    part: str
    connected: bool
    last: int  # the time of its newest sample, or zero


@dataclass(slots=True)
class Batch:
    """What the engine has gathered since the last batch. It is stored whole or not at all.

    A PV's samples in `scalars` are later than those in `series`, which are later than earlier batches'.
    """

    time: int
    scalars: Array = field(default_factory=lambda: np.empty(0, SCALARS))  # by PV, then by time
    series: dict[int, list[Series]] = field(default_factory=dict)
    descriptions: dict[int, Description] = field(default_factory=dict)
    outages: dict[tuple[int, int], Outage] = field(default_factory=dict)
    drops: Counter[tuple[int, str]] = field(default_factory=Counter)  # by PV and reason

    @property
    def samples(self) -> int:
        return len(self.scalars) + sum(len(part) for parts in self.series.values() for part in parts)

    @property
    def nbytes(self) -> int:
        """Roughly the memory that the samples take."""
        return self.scalars.nbytes + sum(800 + p.nbytes for parts in self.series.values() for p in parts)

    def note(self, outage: Outage) -> None:
        self.outages[outage.pv, outage.start] = outage

    def adopt_notes(self, later: Batch) -> None:
        """Merge in a later batch's descriptions, outages and drop counts."""
        self.descriptions |= later.descriptions
        self.outages |= later.outages
        self.drops.update(later.drops)

    def of_pv(self, pv: int) -> list[Series]:
        pvs = self.scalars["pv"]  # numpy's own search would first copy this column
        own = self.scalars[bisect.bisect_left(pvs, pv) : bisect.bisect_right(pvs, pv)]
        return [*self.series.get(pv, ()), *scalar_series(own)]


def scalar_series(rows: Array) -> list[Series]:
    """SCALARS of one PV as series."""
    parts = []
    for run in runs(rows["kind"]):
        part, kind = rows[run], Kind(rows["kind"][run.start])
        time, severity, status = (part[name].copy() for name in ("time", "severity", "status"))
        parts.append(Series(kind, time, part["value"].astype(kind.dtype), severity, status))
    return merge(parts)

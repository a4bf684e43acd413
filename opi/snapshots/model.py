"""What a machine state holds, and how two of them differ. No I/O."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Final, NamedTuple

Scalar = int | float | str
Value = Scalar | tuple[Scalar, ...]

MAX_COMMENT: Final = 2000
_NAME: Final = re.compile(r"\w([\w .+-]{0,58}[\w+-])?")
_SINGLE_PRECISION: Final = 1e-7  # other tools write a FLOAT with only the digits that it has
_SHOWN_ELEMENTS: Final = 4


class SnapshotError(Exception):
    """Something that the user can put right. The message says what."""


@dataclass(frozen=True)
class Setting:
    """A PV that belongs in a machine state. A restore writes no other."""

    pv: str
    readback: str | None = None
    tolerance: float = 0.0  # how far the PV and its readback may end from the value written
    units: str = ""
    description: str = ""
    early: bool = False  # a speed or a ramp rate, which is restored before what it governs
    inhibit: str | None = None  # a PV that must be 0, or else a write would mean something else


@dataclass(frozen=True)
class Entry:
    """One PV as it was. An enum's value is its index in `states`."""

    value: Value
    states: tuple[str, ...] = ()
    time_ns: int = 0
    severity: int = 0
    readback: str | None = None
    readback_value: Value | None = None
    read_only: bool = False  # kept for the record, and never written

    @property
    def label(self) -> str | None:
        """The name of an enum's state, if it has one."""
        if isinstance(self.value, int) and 0 <= self.value < len(self.states):
            return self.states[self.value] or None
        return None

    @property
    def text(self) -> str:
        """The value as a person would want it shown."""
        return self.label or show(self.value)

    def same_as(self, other: "Entry") -> bool:
        if self.label and other.label and self.states != other.states:
            return self.label == other.label
        return agree(self.value, other.value)


@dataclass(frozen=True)
class Snapshot:
    """A named machine state: the saved value of each setting, and the PVs that could not be read."""

    name: str
    created: datetime  # with a time zone
    entries: Mapping[str, Entry]  # by PV
    author: str = ""
    comment: str = ""
    missing: Mapping[str, str] = field(default_factory=dict)  # settings that could not be read, and why


class Difference(NamedTuple):
    """A PV that differs between two snapshots. A side is None if that snapshot lacks it."""

    pv: str
    first: Entry | None
    second: Entry | None


def diff(first: Snapshot, second: Snapshot) -> list[Difference]:
    """The PVs that differ, or that only one has. To compare with the machine, `take` the second."""
    pairs = (
        Difference(pv, first.entries.get(pv), second.entries.get(pv))
        for pv in {**first.entries, **second.entries}
    )
    return [each for each in pairs if not (each.first and each.second and each.first.same_as(each.second))]


def check_name(name: str) -> str:
    """Raises SnapshotError, since a snapshot's name is also that of its file."""
    if not _NAME.fullmatch(name):
        raise SnapshotError(
            f"{name!r:.80} cannot name a snapshot: use 1 to 60 letters, digits and _, "
            "with spaces and . + - inside"
        )
    return name


def distance(one: Value, other: Value) -> float:
    """The largest difference between elements. It is infinite if they cannot be subtracted."""
    if isinstance(one, tuple) or isinstance(other, tuple):
        ones, others = (side if isinstance(side, tuple) else (side,) for side in (one, other))
        return max(map(distance, ones, others), default=0.0) if len(ones) == len(others) else math.inf
    if one == other:
        return 0.0
    if isinstance(one, str) or isinstance(other, str):
        return math.inf
    if math.isnan(one) or math.isnan(other):
        return 0.0 if math.isnan(one) and math.isnan(other) else math.inf
    is_real = isinstance(one, float) and isinstance(other, float)
    return 0.0 if is_real and math.isclose(one, other, rel_tol=_SINGLE_PRECISION) else abs(one - other)


def agree(one: Value, other: Value, tolerance: float = 0.0) -> bool:
    return distance(one, other) <= tolerance


def show(value: Value) -> str:
    if isinstance(value, tuple):
        rest = f", ... {len(value)} in all" if len(value) > _SHOWN_ELEMENTS else ""
        return f"[{', '.join(map(show, value[:_SHOWN_ELEMENTS]))}{rest}]"
    return f"{value:.8g}" if isinstance(value, float) else str(value)

"""What a machine state holds, and how two of them differ. No I/O."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Final, NamedTuple

import numpy as np

Scalar = int | float | str
Value = Scalar | tuple[Scalar, ...]

MAX_COMMENT: Final = 2000
_NAME: Final = re.compile(r"\w([\w .+-]{0,58}[\w+-])?")
_SPELLING: Final = re.compile(r"^(ca|pva)://|\.(VAL)?$")
_SHOWN_ELEMENTS: Final = 4


class SnapshotError(Exception):
    """Something that the user can put right. The message says what."""


class Inhibit(NamedTuple):
    """A setting is not written while `pv` has a bit of `mask` set or, with `when_clear`, has none."""

    pv: str
    reason: str
    mask: int = -1
    when_clear: bool = False
    is_writer: bool = (
        False  # `pv` says that another program writes the setting, which one that is down does not
    )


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
    inhibits: tuple[Inhibit, ...] = ()
    restore: str = "always"  # or "never", or "unless_zero" where leaving zero would switch something on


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
    single: bool = False  # a FLOAT, which is compared at that precision

    @property
    def label(self) -> str | None:
        """The name of an enum's state, if it has one."""
        if isinstance(self.value, int) and 0 <= self.value < len(self.states):
            return self.states[self.value] or None
        return None

    @property
    def text(self) -> str:
        """The value as a person would want it shown."""
        return self.label or show(self.value, self.single)

    def same_as(self, other: "Entry") -> bool:
        if self.label and other.label and self.states != other.states:
            return self.label == other.label
        return agree(self.value, other.value, single=self.single or other.single)


@dataclass(frozen=True)
class Snapshot:
    """A named machine state: the saved value of each setting, and the PVs that could not be read."""

    name: str
    created: datetime  # with a time zone
    entries: Mapping[str, Entry]  # by PV
    author: str = ""
    comment: str = ""
    missing: Mapping[str, str] = field(default_factory=dict)  # settings that could not be read, and why

    @property
    def partial(self) -> str:
        """What to say of a state that was saved in part. It is empty for a whole one."""
        total = len(self.entries) + len(self.missing)
        return f"saved in part: {len(self.missing)} of {total} PVs are missing" if self.missing else ""


class Difference(NamedTuple):
    """A PV that differs between two snapshots. A side is None if that snapshot lacks it."""

    pv: str
    first: Entry | None
    second: Entry | None


def diff(first: Snapshot, second: Snapshot) -> list[Difference]:
    """The PVs that differ, or that only one has. To compare with the machine, `take` the second."""
    ones, others = ({plain_name(pv): entry for pv, entry in side.entries.items()} for side in (first, second))
    pairs = (Difference(pv, ones.get(pv), others.get(pv)) for pv in {**ones, **others})
    return [each for each in pairs if not (each.first and each.second and each.first.same_as(each.second))]


def plain_name(pv: str) -> str:
    """Other tools may spell NAME as NAME.VAL or ca://NAME."""
    return _SPELLING.sub("", pv)


def check_name(name: str) -> str:
    """Raises SnapshotError, since a snapshot's name is also that of its file."""
    if not _NAME.fullmatch(name):
        raise SnapshotError(
            f"{name!r:.80} cannot name a snapshot: use 1 to 60 letters, digits and _, "
            "with spaces and . + - inside"
        )
    return name


def distance(one: Value, other: Value, single: bool = False) -> float:
    """The largest difference between elements. It is infinite if they cannot be subtracted."""
    if isinstance(one, tuple) or isinstance(other, tuple):
        ones, others = (side if isinstance(side, tuple) else (side,) for side in (one, other))
        if len(ones) != len(others):
            return math.inf
        return max((distance(*pair, single) for pair in zip(ones, others, strict=True)), default=0.0)
    if one == other:
        return 0.0
    if isinstance(one, str) or isinstance(other, str):
        return math.inf
    if math.isnan(one) or math.isnan(other):
        return 0.0 if math.isnan(one) and math.isnan(other) else math.inf
    with np.errstate(over="ignore"):
        return 0.0 if single and np.float32(one) == np.float32(other) else abs(one - other)


def agree(one: Value, other: Value, tolerance: float = 0.0, single: bool = False) -> bool:
    return distance(one, other, single) <= tolerance


def show(value: Value, single: bool = False) -> str:
    if isinstance(value, tuple):
        rest = f", ... {len(value)} in all" if len(value) > _SHOWN_ELEMENTS else ""
        return f"[{', '.join(show(item, single) for item in value[:_SHOWN_ELEMENTS])}{rest}]"
    return f"{value:.{7 if single else 15}g}" if isinstance(value, float) else str(value)

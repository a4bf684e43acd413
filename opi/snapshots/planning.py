"""Working out what a restore would write, without writing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase

from opi.snapshots.model import Entry, Setting, Snapshot, SnapshotError
from opi.snapshots.reading import TIMEOUT, read_all
from records.ca import Client
from records.core.alarm import Severity


@dataclass(frozen=True)
class Step:
    """One setting of a restore, with its present and its saved value."""

    setting: Setting
    present: Entry
    saved: Entry

    @property
    def pv(self) -> str:
        return self.setting.pv


@dataclass(frozen=True)
class Plan:
    """What a restore would write, leave unchanged, skip or fail on.

    Each chosen PV of the snapshot is in exactly one of these. The mappings give the reason for each PV.
    """

    changes: Sequence[Step]  # will be written
    unchanged: Sequence[Step]  # will only be verified
    skipped: Mapping[str, str]  # not to be written, such as commands in a file from elsewhere
    blocked: Mapping[str, str]  # should be restored but cannot be: these will be failures


async def plan_restore(
    client: Client,
    settings: Sequence[Setting],
    snapshot: Snapshot,
    only: Sequence[str] = (),
    *,
    timeout: float = TIMEOUT,
) -> Plan:
    """Compare `snapshot` with the machine. Only PVs among `settings` are ever planned to be written.

    With `only`, the plan is for the PVs that match one of these globs. Raises SnapshotError if one matches none.
    """
    known = {setting.pv: setting for setting in settings}
    chosen = _chosen(snapshot, only)
    skipped = {pv: why for pv in chosen if (why := _why_skipped(pv, snapshot, known))}
    wanted = [known[pv] for pv in chosen if pv not in skipped]
    changes: list[Step] = []
    unchanged: list[Step] = []
    blocked: dict[str, str] = {}
    for setting, present in zip(wanted, await read_all(client, wanted, timeout), strict=True):
        if isinstance(present, str):
            blocked[setting.pv] = present
        elif isinstance(saved := _in_present_terms(snapshot.entries[setting.pv], present), str):
            blocked[setting.pv] = saved
        else:
            is_there = present.severity < Severity.INVALID and present.same_as(saved)
            (unchanged if is_there else changes).append(Step(setting, present, saved))
    return Plan(changes, unchanged, skipped, blocked)


def _chosen(snapshot: Snapshot, only: Sequence[str]) -> list[str]:
    pvs = [*snapshot.entries, *(pv for pv in snapshot.missing if pv not in snapshot.entries)]
    for pattern in only:
        if not any(fnmatchcase(pv, pattern) for pv in pvs):
            raise SnapshotError(f"no PV of {snapshot.name} matches {pattern!r:.80}")
    return [pv for pv in pvs if not only or any(fnmatchcase(pv, pattern) for pattern in only)]


def _why_skipped(pv: str, snapshot: Snapshot, known: Mapping[str, Setting]) -> str:
    if (entry := snapshot.entries.get(pv)) is None:
        return f"was not saved: {snapshot.missing[pv]}"
    if pv not in known:
        return "is not among the settings of what is running"
    if entry.read_only:
        return "is marked read-only"
    return "was INVALID when it was saved" if entry.severity >= Severity.INVALID else ""


def _in_present_terms(saved: Entry, present: Entry) -> Entry | str:
    """An enum's states may have been renumbered since, and it is the name that an operator meant."""
    if not present.states or saved.states == present.states:
        return saved
    label = saved.value if isinstance(saved.value, str) else saved.label
    if label is None:
        return replace(saved, states=present.states)
    if label not in present.states:
        return f"has no state {label!r}"
    return replace(saved, value=present.states.index(label), states=present.states)

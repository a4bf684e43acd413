"""Working out what a restore would write, without writing."""

import asyncio
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from typing import Final

from opi.snapshots.model import Entry, Inhibit, Setting, Snapshot, SnapshotError, Value, plain_name
from opi.snapshots.reading import TIMEOUT, Reader, read_all, why_inhibited
from records.ca import Client
from records.core.alarm import Severity

SWITCHES_ON: Final = "would switch something on, which a restore never does"


@dataclass(frozen=True)
class Step:
    """One setting of a restore, with its present and its saved value."""

    setting: Setting
    present: Entry
    saved: Entry

    @property
    def pv(self) -> str:
        return self.setting.pv

    @property
    def is_there(self) -> bool:
        return self.present.severity < Severity.INVALID and self.present.same_as(self.saved)

    @property
    def inhibits(self) -> list[Inhibit]:
        """A setting that needs no change has some too: the position of an unhomed axis verifies nothing."""
        own = [each for each in self.setting.inhibits if not (each.is_writer and self.is_there)]
        if (pv := self.setting.inhibit) is not None and not self.is_there:
            own.append(Inhibit(pv, f"is not written while {pv} is on"))
        return own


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
    snapshot, blocked = _respelled(snapshot, known)
    chosen = _chosen(snapshot, only)
    blocked = {pv: blocked[pv] for pv in chosen if pv in blocked}
    skipped = {pv: why for pv in chosen if pv not in blocked and (why := _why_skipped(pv, snapshot, known))}
    wanted = [known[pv] for pv in chosen if pv not in skipped and pv not in blocked]
    steps: list[Step] = []
    with Reader(client, len(wanted), timeout) as reader:
        for setting, present in zip(wanted, await read_all(reader, wanted), strict=True):
            if isinstance(present, str):
                blocked[setting.pv] = present
            elif isinstance(saved := _in_present_terms(snapshot.entries[setting.pv], present), str):
                blocked[setting.pv] = saved
            elif not (step := Step(setting, present, saved)).is_there and switches_on(setting, present.value):
                skipped[setting.pv] = SWITCHES_ON
            else:
                steps.append(step)
        reasons = await asyncio.gather(*(why_inhibited(reader, step.inhibits) for step in steps))
    blocked |= {step.pv: why for step, why in zip(steps, reasons, strict=True) if why}
    steps = [step for step in steps if step.pv not in blocked]
    return Plan(
        [step for step in steps if not step.is_there],
        [step for step in steps if step.is_there],
        skipped,
        blocked,
    )


def switches_on(setting: Setting, present: Value) -> bool:
    """Whether changing the setting from its `present` value might switch something on."""
    return setting.restore == "never" or (setting.restore == "unless_zero" and not present)


def _respelled(snapshot: Snapshot, known: Mapping[str, Setting]) -> tuple[Snapshot, dict[str, str]]:
    """With the settings' own spelling of each name, and the PVs that two spellings give different values."""
    spellings = {plain_name(pv): pv for pv in known}
    entries: dict[str, Entry] = {}
    clashes: dict[str, str] = {}
    for pv, entry in snapshot.entries.items():
        name = pv if pv in known else spellings.get(plain_name(pv), pv)
        if not entries.setdefault(name, entry).same_as(entry):
            clashes[name] = "is in the snapshot twice, with different values"
    return replace(snapshot, entries=entries), clashes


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


def _as_number(saved: Entry, kind: type) -> Entry | str:
    """Another program's file may hold a number as text, or a fraction for a PV that would cut it off."""
    if isinstance(saved.value, str):
        try:
            saved = replace(saved, value=float(saved.value))
        except ValueError:
            return f"takes a number, not {saved.value!r:.50}"
    if kind is int and isinstance(saved.value, float) and not saved.value.is_integer():
        return f"takes a whole number, not {saved.text}"
    return saved


def _in_present_terms(saved: Entry, present: Entry) -> Entry | str:
    """An enum's states may have been renumbered since, and it is the name that an operator meant."""
    if not present.states:
        return _as_number(saved, type(present.value)) if isinstance(present.value, int | float) else saved
    if saved.states == present.states:
        return saved
    label = saved.value if isinstance(saved.value, str) else saved.label
    if label is None:
        return replace(saved, states=present.states)
    if label not in present.states:
        return f"has no state {label!r}"
    return replace(saved, value=present.states.index(label), states=present.states)

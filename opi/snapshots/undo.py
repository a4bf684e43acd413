"""A restore that can be undone, even if it is cut short and run again."""

import asyncio
import contextlib
import fcntl
import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import Final, NamedTuple

from opi.snapshots.model import Entry, Setting, Snapshot, SnapshotError
from opi.snapshots.planning import Plan
from opi.snapshots.reading import Reader, read_all
from opi.snapshots.restoring import Report, restore
from opi.snapshots.store import Store
from records.ca import Client
from records.core import clock
from records.core.atomic import write_atomically

UNDO_NAME: Final = "before-restore"  # of the snapshot that a restore first takes
REDO_NAME: Final = "before-undo"  # of the one that an undo takes, until it has succeeded
_INTENT: Final = ".restoring"
_LOCK: Final = ".restoring.lock"
_VERSION: Final = 1


class _Intent(NamedTuple):
    """A restore that has not succeeded."""

    name: str
    pvs: list[str]  # that it, and the attempts before it, may have written
    has_ended: bool  # with failures. Otherwise it is under way, or was cut short.


def unfinished(store: Store) -> str:
    """What to tell the operator if the last restore was cut short. It is empty otherwise."""
    if (intent := _read_intent(store)) is None or intent.has_ended:
        return ""
    try:
        with _locked(store):
            back = REDO_NAME if intent.name == UNDO_NAME else UNDO_NAME
            return f"the restore of {intent.name} was cut short: run it again, or restore {back} to undo it"
    except SnapshotError:
        return ""


async def restore_with_undo(
    client: Client,
    store: Store,
    settings: Sequence[Setting],
    plan: Plan,
    name: str,
    *,
    author: str = "",
    saved: Callable[[Snapshot], object] = lambda undo: None,
    **options: float,
) -> Report:
    """Save the present state, and then `restore` the snapshot `name`. Raises SnapshotError before it writes anything.

    A setting whose present value cannot be saved is not written. `saved` is called with the undo once it is on disk.
    """
    with _locked(store):
        before = _read_intent(store)
        if before is not None and before.has_ended and before.name != name:
            before = None
        undo = None
        if plan.changes:
            undo = await _take_undo(client, settings, plan, name, author)
            lacking = {step.pv: undo.missing[step.pv] for step in plan.changes if step.pv in undo.missing}
            blocked = {
                pv: f"is not written, since its present value cannot be saved: {why}"
                for pv, why in lacking.items()
            }
            changes = [step for step in plan.changes if step.pv not in lacking]
            plan = replace(plan, changes=changes, blocked={**plan.blocked, **blocked})
            is_retry = before is not None and (before.name == UNDO_NAME) == (name == UNDO_NAME)
            earlier = before.pvs if before is not None and is_retry else []
            undo = await asyncio.to_thread(_save_undo, store, undo, earlier)
            before = _Intent(name, list(dict.fromkeys([*earlier, *(step.pv for step in changes)])), False)
            await asyncio.to_thread(_write_intent, store, before)
            saved(undo)
        report = await restore(client, plan, **options)
        if before is not None and (undo is not None or name in (before.name, UNDO_NAME)):
            await asyncio.to_thread(_finish, store, before, undo, report.ok)
        return report


async def _take_undo(
    client: Client, settings: Sequence[Setting], plan: Plan, name: str, author: str
) -> Snapshot:
    """Unlike `take`, it keeps INVALID values: a setting that has none, as after a reboot, may still be restored."""
    with Reader(client, len(settings)) as reader:
        found = dict(zip((setting.pv for setting in settings), await read_all(reader, settings), strict=True))
    entries = {pv: entry for pv, entry in found.items() if isinstance(entry, Entry)}
    missing = {step.pv: "it is not a setting" for step in plan.changes if step.pv not in found}
    missing |= {pv: why for pv, why in found.items() if isinstance(why, str)}
    created = datetime.fromtimestamp(clock.time(), UTC)
    own_name = REDO_NAME if name == UNDO_NAME else UNDO_NAME
    return Snapshot(own_name, created, entries, author, f"Before restoring {name}", missing)


def _save_undo(store: Store, undo: Snapshot, earlier: Sequence[str]) -> Snapshot:
    """What an earlier attempt may have written keeps the value that it had before that attempt."""
    if earlier and undo.name in store:
        first = store.load(undo.name).entries
        kept = {pv: first[pv] for pv in earlier if pv in first}
        missing = {pv: why for pv, why in undo.missing.items() if pv not in kept}
        undo = replace(undo, entries={**undo.entries, **kept}, missing=missing)
    store.save(undo, replace=True)
    return undo


def _finish(store: Store, intent: _Intent, undo: Snapshot | None, succeeded: bool) -> None:
    if not succeeded:
        _write_intent(store, intent._replace(has_ended=True))
        return
    if undo is not None and undo.name == REDO_NAME:
        store.save(replace(undo, name=UNDO_NAME), replace=True)
        store.delete(REDO_NAME)
    (store.folder / _INTENT).unlink(missing_ok=True)


def _read_intent(store: Store) -> _Intent | None:
    try:
        saved = json.loads((store.folder / _INTENT).read_bytes())
        return _Intent(str(saved["name"]), [str(pv) for pv in saved["pvs"]], bool(saved["has_ended"]))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (OSError, ValueError, TypeError, KeyError):
        return _Intent("a snapshot whose name is lost", [], False)


def _write_intent(store: Store, intent: _Intent) -> None:
    try:
        write_atomically(
            store.folder / _INTENT, json.dumps({"version": _VERSION, **intent._asdict()}).encode()
        )
    except OSError as error:
        raise SnapshotError(f"{error.filename}: {error.strerror}") from None


@contextlib.contextmanager
def _locked(store: Store) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        try:
            store.folder.mkdir(parents=True, exist_ok=True)
            fcntl.flock(stack.enter_context((store.folder / _LOCK).open("ab")), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise SnapshotError("another restore is under way") from None
        except OSError as error:
            raise SnapshotError(f"{store.folder}: {error.strerror}") from None
        yield

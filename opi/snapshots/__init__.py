"""Machine states: settings that are saved together, compared, and put back.

async with Client() as client:
    store.save(await take(client, settings, "top-up"))
    plan = await plan_restore(client, settings, store.load("top-up"))
    report = await restore(client, plan)
"""

from opi.snapshots.model import (
    Difference,
    Entry,
    Inhibit,
    Setting,
    Snapshot,
    SnapshotError,
    Value,
    check_name,
    diff,
)
from opi.snapshots.planning import Plan, Step, plan_restore
from opi.snapshots.reading import take
from opi.snapshots.restoring import Report, restore
from opi.snapshots.snp import from_snp, misread_by_phoebus, to_snp
from opi.snapshots.store import MAX_BYTES, Store, Summary
from opi.snapshots.undo import UNDO_NAME, restore_with_undo, unfinished

__all__ = [
    "MAX_BYTES",
    "UNDO_NAME",
    "Difference",
    "Entry",
    "Inhibit",
    "Plan",
    "Report",
    "Setting",
    "Snapshot",
    "SnapshotError",
    "Step",
    "Store",
    "Summary",
    "Value",
    "check_name",
    "diff",
    "from_snp",
    "misread_by_phoebus",
    "plan_restore",
    "restore",
    "restore_with_undo",
    "take",
    "to_snp",
    "unfinished",
]

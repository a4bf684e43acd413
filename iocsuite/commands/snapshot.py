"""snapshot save, list, diff, restore, export, import and delete."""

import contextlib
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from iocsuite.commands.options import Data, FacilityFile
from iocsuite.facility import DEFAULT_DATA
from iocsuite.userio.errors import UserError
from iocsuite.userio.terminal import one_line, print_table
from records.core.host import user_name

if TYPE_CHECKING:
    from iocsuite.facility.site import Site
    from opi.snapshots import Entry, Plan, Setting, Snapshot, Store

app = typer.Typer(no_args_is_help=True, help="Save, compare and restore machine states.")

_Name = Annotated[str, typer.Argument(metavar="NAME", help="As `iocsuite snapshot list` shows it.")]
_Replace = Annotated[bool, typer.Option("--replace", help="Overwrite a snapshot of that name.")]


@app.command()
def save(
    name: Annotated[str | None, typer.Argument(metavar="NAME", help="By default the date and time.")] = None,
    comment: Annotated[str, typer.Option("--comment", "-m", help="What this state is for.")] = "",
    overwrite: _Replace = False,
    data: Data = DEFAULT_DATA,
    file: FacilityFile = None,
) -> None:
    """Save the settings of the running facility. If any cannot be read, the rest are saved and the status is 1."""
    from iocsuite.reach import running_site
    from iocsuite.snapshots import settings, store

    site = running_site(data, file)
    with _as_user_errors():
        name = f"{datetime.now():%Y-%m-%d_%H%M%S}" if name is None else name
        _check_free(store(site), name, overwrite)
        snapshot = _take(site, settings(site), name, comment)
        path = store(site).save(snapshot, replace=overwrite)
    print(f"Saved {len(snapshot.entries)} settings as {name}, in {path}")
    if snapshot.missing:
        raise UserError(_reasons("not saved", snapshot.missing))


@app.command("list")
def list_(data: Data = DEFAULT_DATA, file: FacilityFile = None) -> None:
    """List the snapshots, newest first."""
    store = _store(data, file)
    _report_unfinished(store)
    rows = [
        (each.name, "", "", "", each.problem)
        if each.problem
        else (
            each.name,
            f"{each.created.astimezone():%Y-%m-%d %H:%M:%S}",
            f"{each.size} of {each.size + each.missing} (partial)" if each.missing else str(each.size),
            each.author,
            each.comment,
        )
        for each in store.list()
    ]
    _table(("NAME", "SAVED", "PVS", "BY", "COMMENT"), rows, f"There are no snapshots yet in {store.folder}.")


@app.command()
def diff(
    name: _Name,
    other: Annotated[
        str | None, typer.Argument(metavar="OTHER", help="By default the machine as it is.")
    ] = None,
    data: Data = DEFAULT_DATA,
    file: FacilityFile = None,
) -> None:
    """Show the settings in which a snapshot differs from another, or from the machine."""
    from iocsuite.reach import running_site
    from iocsuite.snapshots import settings
    from opi import snapshots

    with _as_user_errors():
        first = _store(data, file).load(name)
        if other is None:
            site = running_site(data, file)
            second = _take(site, settings(site), "now", "")
        else:
            second = _store(data, file).load(other)
    _mark_partial(first, second)
    rows = [(each.pv, _text(each.first), _text(each.second)) for each in snapshots.diff(first, second)]
    _table(("PV", first.name, second.name), rows, "No differences.")


@app.command()
def restore(
    name: _Name,
    only: Annotated[
        list[str] | None, typer.Option(metavar="GLOB", help="Just these PVs, as in 'LI:*'. May be repeated.")
    ] = None,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show what would change.")] = False,
    settle: Annotated[
        float,
        typer.Option(min=0, max=86400, metavar="SECONDS", help="Seconds that a wrong readback may rest."),
    ] = 10,
    timeout: Annotated[
        float, typer.Option(min=1, max=86400, metavar="SECONDS", help="Seconds for all ramps and moves.")
    ] = 300,
    data: Data = DEFAULT_DATA,
    file: FacilityFile = None,
) -> None:
    """Show what will change, ask, write it, and verify the readbacks. The status is 1 if any PV failed."""
    from iocsuite.reach import running_site, with_client
    from iocsuite.snapshots import settings, store
    from opi.snapshots import restore_with_undo

    if not (settle >= 0 and timeout >= 1):
        raise UserError("expected numbers for --settle and --timeout")
    site = running_site(data, file)
    with _as_user_errors():
        snapshot = store(site).load(name)
        _report_unfinished(store(site))
        _mark_partial(snapshot)
        known = settings(site)
        plan = _plan(site, known, snapshot, only or ())
        _show_plan(plan, name)
        if not (plan.changes or plan.unchanged or plan.blocked):
            raise UserError(f"{name} has no setting that can be restored here")
        if dry_run:
            return
        if plan.changes and not yes:
            _confirm(len(plan.changes))
        report = with_client(
            site,
            lambda client: restore_with_undo(
                client,
                store(site),
                known,
                plan,
                name,
                author=user_name(),
                saved=_say_saved,
                settle=settle,
                timeout=timeout,
            ),
        )
    print(f"{len(report.restored)} restored and verified, {len(report.failures)} failed.", flush=True)
    if not report.ok:
        raise UserError(_reasons("failed", report.failures))


@app.command()
def export(
    name: _Name,
    path: Annotated[Path, typer.Argument(metavar="FILE.snp", help="The file to write.")],
    data: Data = DEFAULT_DATA,
    file: FacilityFile = None,
) -> None:
    """Write a snapshot as a file for Phoebus's save-and-restore."""
    from opi.snapshots import misread_by_phoebus, to_snp

    with _as_user_errors():
        snapshot = _store(data, file).load(name)
        path.write_bytes(to_snp(snapshot).encode("utf-8", "replace"))
    print(f"Wrote {len(snapshot.entries)} PVs to {path}")
    _mark_partial(snapshot)
    if misread := misread_by_phoebus(snapshot):
        print(_reasons("warning", misread))


@app.command("import")
def import_(
    path: Annotated[Path, typer.Argument(metavar="FILE.snp", help="A file that Phoebus exported.")],
    name: Annotated[
        str | None, typer.Argument(metavar="NAME", help="By default the name in the file.")
    ] = None,
    overwrite: _Replace = False,
    data: Data = DEFAULT_DATA,
    file: FacilityFile = None,
) -> None:
    """Keep a file from Phoebus's save-and-restore as a snapshot. Nothing is written to the machine."""
    from opi.snapshots import MAX_BYTES, from_snp

    store = _store(data, file)
    with _as_user_errors(), path.open("rb") as source:
        snapshot = from_snp(source.read(MAX_BYTES + 1), str(path), name)
        _check_free(store, snapshot.name, overwrite)
        store.save(replace(snapshot, author=snapshot.author or user_name()), replace=overwrite)
    print(f"Imported {len(snapshot.entries)} PVs as {snapshot.name}")
    for pv, why in snapshot.missing.items():
        print(one_line(f"left out: {pv}: {why}"))


@app.command()
def delete(name: _Name, data: Data = DEFAULT_DATA, file: FacilityFile = None) -> None:
    """Delete a snapshot."""
    with _as_user_errors():
        _store(data, file).delete(name)
    print(f"Deleted {name}")


@contextlib.contextmanager
def _as_user_errors() -> Iterator[None]:
    from opi.snapshots import SnapshotError

    try:
        yield
    except SnapshotError as error:
        raise UserError(str(error)) from None


def _store(data: Path, file: Path | None) -> "Store":
    from iocsuite.reach import known_site
    from iocsuite.snapshots import store

    return store(known_site(data, file))


def _check_free(store: "Store", name: str, overwrite: bool) -> None:
    if name in store and not overwrite:
        raise UserError(f"there is already a snapshot named {name}; choose another name, or give --replace")


def _take(site: "Site", settings: Sequence["Setting"], name: str, comment: str) -> "Snapshot":
    from iocsuite.reach import with_client
    from opi.snapshots import take

    return with_client(site, lambda client: take(client, settings, name, author=user_name(), comment=comment))


def _plan(site: "Site", settings: Sequence["Setting"], snapshot: "Snapshot", only: Sequence[str]) -> "Plan":
    from iocsuite.reach import with_client
    from opi.snapshots import plan_restore

    return with_client(site, lambda client: plan_restore(client, settings, snapshot, only))


def _say_saved(undo: "Snapshot") -> None:
    print(f"The present state is saved as {undo.name}.", flush=True)
    _mark_partial(undo)


def _mark_partial(*snapshots: "Snapshot") -> None:
    for snapshot in snapshots:
        if snapshot.missing:
            print(f"{snapshot.name} was {snapshot.partial}.", flush=True)


def _report_unfinished(store: "Store") -> None:
    from opi.snapshots import unfinished

    if text := unfinished(store):
        print(one_line(f"warning: {text}"), file=sys.stderr)


def _show_plan(plan: "Plan", name: str) -> None:
    for label, reasons in (("skipped", plan.skipped), ("cannot be restored", plan.blocked)):
        if reasons:
            print(_reasons(label, reasons))
    rows = [(step.pv, step.present.text, step.saved.text, step.setting.units) for step in plan.changes]
    _table(("PV", "now", name, ""), rows, "Nothing needs to change.")


def _confirm(count: int) -> None:
    print(f"Write {count} of the settings? [y/N] ", end="", flush=True)
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        raise UserError("nothing was written; --yes restores without asking")


def _text(entry: "Entry | None") -> str:
    return "-" if entry is None else entry.text


def _reasons(label: str, reasons: Mapping[str, str]) -> str:
    return "\n".join(one_line(f"{label}: {pv}: {why}") for pv, why in reasons.items())


def _table(titles: Sequence[str], rows: Sequence[Sequence[str]], if_empty: str) -> None:
    print_table([titles, *rows] if rows else [[if_empty]])

"""`iocsuite archiver`. The archiver is imported only when one of these runs, to keep other commands quick."""

from __future__ import annotations

import enum
import functools
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from iocsuite.commands.archives import reporting, write_out
from iocsuite.commands.options import Data, StoreUrl
from iocsuite.facility import DEFAULT_DATA
from iocsuite.userio.errors import UserError

if TYPE_CHECKING:
    from rich.progress import Progress

    from archiver.store import Store

app = typer.Typer(no_args_is_help=True, help="The archiver alone, and tools for its data.")


class Format(enum.StrEnum):
    """The kinds of file to which samples can be exported."""

    CSV = "csv"
    PARQUET = "parquet"


def _open(data: Path, mode: Literal["read", "write"], url: str) -> Store:
    from archiver.store import choice, open_store

    return open_store(data, mode, choice.chosen(data, url))


def _progress() -> Progress:
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    return Progress(console=console, transient=True, disable=not console.is_terminal)


@app.command()
def run(
    data: Data = DEFAULT_DATA,
    http_port: Annotated[int | None, typer.Option(metavar="N", help="By default 17665.")] = None,
    pvs: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="PVs to add: a list, CSV, or a Channel Archiver's engine XML."),
    ] = None,
    config: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A TOML file with an archiver table, such as a facility file."),
    ] = None,
    interface: Annotated[str | None, typer.Option(metavar="ADDRESS", help="By default 127.0.0.1.")] = None,
    token: Annotated[
        str | None,
        typer.Option(envvar="IOCSUITE_ARCHIVER_TOKEN", help="What calls that change anything must bring."),
    ] = None,
    url: StoreUrl = "",
    part: Annotated[
        str | None, typer.Option(metavar="K/N", help="With --store: this is archiver K of N that share it.")
    ] = None,
) -> None:
    """Archive any IOCs that the EPICS_CA_* variables reach, and answer as an Archiver Appliance does."""
    from archiver import service
    from archiver.config import load_config
    from archiver.pvlist import read_pv_list
    from archiver.store.choice import chosen

    def add_shots(running: service.Service) -> None:
        from archiver.shots.http import add_routes

        add_routes(running.app, data, settings.store)

    with reporting():
        store = chosen(data, url) if url else None
        settings = load_config(
            config, port=http_port, interface=interface, token=token, store=store, part=part
        )
        wanted = {name: each for path in reversed(pvs or []) for name, each in read_pv_list(path).items()}
        host = f"[{settings.interface}]" if ":" in settings.interface else settings.interface
        ready = functools.partial(print, f"ready: http://{host}:{settings.port}/", flush=True)
        service.run(settings, data, wanted, ready, [add_shots] if settings.store else [])


@app.command("import")
def import_files(
    paths: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Files, or folders of them.")],
    data: Data = DEFAULT_DATA,
    url: StoreUrl = "",
) -> None:
    """Add an appliance's .pb files, or saved raw or JSON replies. Samples that are there already stay."""
    from archiver.importing import Importer, find_files

    with reporting():
        files = find_files(paths)
        with _open(data, "write", url) as store, _progress() as progress:
            task = progress.add_task("Importing", total=sum(file.stat().st_size for file in files))
            importer = Importer(
                store, lambda text: print(text, file=sys.stderr), lambda n: progress.advance(task, n)
            )
            for file in files:
                importer.import_file(file)
            damaged = len(store.damaged)
    counts = importer.counts
    print(
        f"{_counted(len(files), 'file')}, {_counted(len(counts.pvs), 'PV')}: "
        f"{_counted(counts.added, 'sample')} added, {counts.read - counts.added:,} already there"
    )
    if counts.problems or damaged:
        raise UserError(f"{_counted(counts.problems + damaged, 'problem')}; everything else was imported")


@app.command()
def export(
    pvs: Annotated[
        list[str], typer.Argument(metavar="PV...", help="Names, globs, or such as mean_60(NAME).")
    ],
    data: Data = DEFAULT_DATA,
    start: Annotated[
        str | None, typer.Option("--from", metavar="TIME", help="Such as 2025-01-31T13:00Z or now-1h.")
    ] = None,
    end: Annotated[
        str | None, typer.Option("--to", metavar="TIME", help="By default, all is written.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="By default, standard output.")
    ] = None,
    form: Annotated[Format | None, typer.Option("--format", help="By default, by the file's suffix.")] = None,
    url: StoreUrl = "",
) -> None:
    """Write samples as CSV or Parquet, beginning with the one in force at --from."""
    from archiver import exporting, times

    as_parquet = (
        form == Format.PARQUET if form else bool(output and output.suffix.lower() in (".parquet", ".pq"))
    )
    if as_parquet and output is None and sys.stdout.isatty():
        raise UserError("Parquet is not text: name a file with --output")
    with reporting(), _open(data, "read", url) as store:
        now = time.time_ns()
        first = 0 if start is None else times.parse_time(start, now)
        last = times.END_OF_TIME if end is None else times.parse_time(end, now)
        write_out(exporting.export(store, pvs, first, last, as_parquet), output)
        if store.damaged:
            raise UserError("damaged samples were left out: run iocsuite archiver check")


@app.command()
def check(data: Data = DEFAULT_DATA, url: StoreUrl = "") -> None:
    """Read and verify the whole archive, which may be in use, and name what is damaged."""
    with reporting(), _open(data, "read", url) as store:
        _check(store)


def _check(store: Store) -> None:
    from archiver.times import iso

    names, problems = {pv.id: pv.name for pv in store.catalog.pvs()}, 0
    with _progress() as progress:
        task = progress.add_task("Checking", total=None)
        for damage in store.check(lambda done, total: progress.update(task, completed=done, total=total)):
            whose = names.get(damage.pv or 0, "several PVs")
            where = f"{whose} from {iso(damage.first)} to {iso(damage.last)}: " if damage.last else ""
            print(where + damage.problem)
            problems += 1
    if problems:
        raise UserError(
            f"{_counted(problems, 'problem')} found; queries skip damaged samples and return the rest"
        )
    print(f"ok: {_counted(len(names), 'PV')}, no damage")


@app.command()
def backup(
    destination: Annotated[Path, typer.Argument(metavar="DIR", help="Becomes a data folder of its own.")],
    data: Data = DEFAULT_DATA,
    url: StoreUrl = "",
) -> None:
    """Copy an SQLite archive as it is at one moment, while the archiver runs or not."""
    from archiver.store.backup import back_up

    with reporting():
        for copy in back_up(data, destination, url):
            print(f"{copy}: {copy.stat().st_size / 1e6:,.1f} MB")


@app.command()
def migrate(
    url: StoreUrl,
    data: Data = DEFAULT_DATA,
    verify_only: Annotated[bool, typer.Option("--verify-only", help="Compare, and copy nothing.")] = False,
) -> None:
    """Copy the SQLite archive and its shots to ClickHouse, and verify every sample. It can be run again."""
    from archiver import migration

    with reporting(), _progress() as progress:
        task = progress.add_task("Migrating", total=None)
        report = migration.migrate(
            data, url, lambda done, total: progress.update(task, completed=done, total=total), not verify_only
        )
    for problem in report.problems:
        print(problem)
    print(
        f"{_counted(report.pvs, 'PV')}: {_counted(report.added, 'sample')} added; "
        f"{_counted(report.verified, 'sample')} and {_counted(report.shots, 'shot')} verified"
    )
    if report.problems:
        raise UserError(f"{_counted(len(report.problems), 'problem')}; keep the SQLite archive")


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"

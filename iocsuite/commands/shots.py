"""shots: looking up the linac's stored shots."""

import contextlib
import json
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from iocsuite.commands.archives import reporting, write_out
from iocsuite.commands.options import Data, StoreUrl
from iocsuite.facility import DEFAULT_DATA

if TYPE_CHECKING:
    from archiver.shots import Shot, ShotArchive

app = typer.Typer(no_args_is_help=True, help="Look up the linac's stored shots.")

_AN_EVENT = "An event number, `last`, or @TIME for the last shot by then."
Start = Annotated[
    str | None, typer.Option("--from", metavar="TIME", help="ISO 8601 (UTC by default) or now-1h.")
]
End = Annotated[str | None, typer.Option("--to", metavar="TIME", help="Like --from.")]
Events = Annotated[
    str | None, typer.Option(metavar="FIRST-LAST", help="Event numbers; either may be left out.")
]
Reference = Annotated[str | None, typer.Option(metavar="EVENT", help="Give differences from this shot.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, as the archiver's /shots calls give it.")]


@contextlib.contextmanager
def _open_archive(data: Path, store: str) -> Iterator["ShotArchive"]:
    from archiver.shots import ShotArchive

    with reporting(), ShotArchive(data, store) as archive:
        yield archive


def _cell(value: object) -> str:
    if isinstance(value, float):
        return "-" if math.isnan(value) else f"{value:.4f}"
    return str(value)


def _print_table(titles: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines = [list(titles), *([*map(_cell, row)] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(cell.rjust(width) for cell, width in zip(line, widths, strict=True)).rstrip())


def _print_shot(shot: "Shot", as_json: bool, remark: str = "") -> None:
    from archiver.shots.replies import shot_json
    from archiver.times import iso

    if as_json:
        print(json.dumps(shot_json(shot)))
        return
    print(f"Shot {shot.event} at {iso(shot.time_ns)} to {shot.destination}{remark}. Units: V, mm and nC.")
    flags = ["fail" if bpm in shot.failed else "off" if bpm in shot.off else "" for bpm in shot.bpms]
    columns = (values.tolist() for values in shot.signals.values())
    _print_table(("BPM", *shot.signals, ""), zip(shot.bpms, *columns, flags, strict=True))


@app.command()
def summary(data: Data = DEFAULT_DATA, store: StoreUrl = "", as_json: AsJson = False) -> None:
    """How many shots are stored, and from when."""
    from archiver.shots.replies import row_json

    with _open_archive(data, store) as archive:
        found = row_json(archive.summary())
    text = "{shots} shots, events {first_event} to {last_event}, from {start} to {end}; gaps: {gaps}"
    print(
        json.dumps(found) if as_json else text.format(**found) if found["shots"] else "No shot is stored yet."
    )


@app.command()
def show(
    event: Annotated[str, typer.Argument(help=_AN_EVENT)] = "last",
    data: Data = DEFAULT_DATA,
    store: StoreUrl = "",
    as_json: AsJson = False,
) -> None:
    """All signals of one shot."""
    from archiver.shots.arguments import event_of

    with _open_archive(data, store) as archive:
        _print_shot(archive.shot(event_of(archive, event)), as_json)


@app.command()
def diff(
    event: Annotated[str, typer.Argument(help=_AN_EVENT)], reference: Annotated[str, typer.Argument(help="Likewise.")],
    data: Data = DEFAULT_DATA, store: StoreUrl = "", as_json: AsJson = False,
) -> None:  # fmt: skip
    """One shot less a reference shot."""
    from archiver.shots.arguments import event_of

    with _open_archive(data, store) as archive:
        base = event_of(archive, reference)
        _print_shot(archive.difference(event_of(archive, event), base), as_json, f", less shot {base}")


@app.command()
def signal(
    names: Annotated[list[str], typer.Argument(metavar="SIGNAL...", help="Such as LSBT_1:X or 'L4BT_*:Q'.")],
    start: Start = None, end: End = None, events: Events = None, reference: Reference = None,
    data: Data = DEFAULT_DATA, store: StoreUrl = "", as_json: AsJson = False,
) -> None:  # fmt: skip
    """Signals over time."""
    from archiver.shots.arguments import event_of, span_of
    from archiver.shots.replies import series_json
    from archiver.times import iso

    with _open_archive(data, store) as archive:
        base = None if reference is None else event_of(archive, reference)
        series = archive.series(names, span_of(start, end, events), base, most_values=1_000_000)
    if as_json:
        print(json.dumps(series_json(series)))
        return
    columns = (series.events.tolist(), map(iso, series.times_ns.tolist()), *series.values.T.tolist())
    _print_table(("Event", "Time", *series.names), zip(*columns, strict=True))


@app.command()
def intervals(
    start: Start = None, end: End = None, events: Events = None,
    bpm: Annotated[str | None, typer.Option(help="Count only the shots in which this BPM was read.")] = None,
    bin_ms: Annotated[float, typer.Option("--bin", help="A bin's width in ms.")] = 1.0,
    data: Data = DEFAULT_DATA, store: StoreUrl = "", as_json: AsJson = False,
) -> None:  # fmt: skip
    """The histogram of the time between shots. A lost shot shows as a double interval."""
    from archiver.shots.arguments import bin_of, span_of
    from archiver.shots.replies import row_json

    with _open_archive(data, store) as archive:
        found = archive.intervals(span_of(start, end, events), bpm, bin_of(bin_ms))
    if as_json:
        print(json.dumps(row_json(found)))
        return
    bars = (("#" * count.bit_length()).ljust(max(found.counts).bit_length()) for count in found.counts)
    milliseconds = (f"{interval / 1e6:.10g}" for interval in found.intervals_ns)
    _print_table(("Interval (ms)", "Shots", ""), zip(milliseconds, found.counts, bars, strict=True))


@app.command()
def bursts(
    start: Start = None, end: End = None, events: Events = None,
    threshold: Annotated[float | None, typer.Option(help="The least charge of a burst, in nC; 3 by default.")] = None,
    data: Data = DEFAULT_DATA, store: StoreUrl = "", as_json: AsJson = False,
) -> None:  # fmt: skip
    """Burst currents, with their time, charge and destination."""
    from archiver.shots.archive import BURST_CHARGE
    from archiver.shots.arguments import positive, span_of
    from archiver.shots.replies import row_json
    from archiver.times import iso

    with _open_archive(data, store) as archive:
        least = BURST_CHARGE if threshold is None else positive("--threshold", threshold)
        found = list(archive.bursts(span_of(start, end, events), least))
    if as_json:
        print(json.dumps([*map(row_json, found)]))
        return
    titles = ("Event", "Time", "Charge (nC)", "Destination", "Delivered (nC)", "At")
    _print_table(titles, ((each.event, iso(each.time_ns), *each[2:]) for each in found))


@app.command()
def gaps(
    start: Start = None,
    end: End = None,
    events: Events = None,
    data: Data = DEFAULT_DATA,
    store: StoreUrl = "",
    as_json: AsJson = False,
) -> None:
    """Event numbers that have no shot, and why."""
    from archiver.shots.arguments import span_of
    from archiver.shots.replies import row_json

    with _open_archive(data, store) as archive:
        found = [*map(row_json, archive.gaps(span_of(start, end, events)))]
    if as_json:
        print(json.dumps(found))
        return
    keys = ("first_event", "last_event", "start", "end", "reason")
    _print_table(
        ("First", "Last", "After", "Before", "Reason"), ([gap[key] for key in keys] for gap in found)
    )


@app.command()
def export(
    names: Annotated[list[str] | None, typer.Argument(metavar="[SIGNAL]...", help="By default all.")] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="A .csv or .parquet file. By default CSV is printed.")
    ] = None,
    start: Start = None, end: End = None, events: Events = None, reference: Reference = None,
    data: Data = DEFAULT_DATA, store: StoreUrl = "",
) -> None:  # fmt: skip
    """A table with a row for each shot."""
    from archiver.shots.arguments import event_of, span_of
    from archiver.shots.export import table

    with _open_archive(data, store) as archive:
        format = "csv" if output is None else output.suffix.lower().removeprefix(".")
        base = None if reference is None else event_of(archive, reference)
        write_out(table(archive, format, names or (), span_of(start, end, events), lambda: base), output)

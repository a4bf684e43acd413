"""Copying an SQLite archive to ClickHouse, and comparing the two. Running it again finishes what is left."""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Final

import numpy as np

from archiver.errors import StoreError
from archiver.samples import Array, Series, regroup
from archiver.shots.clickhouse import ClickHouseShots
from archiver.shots.store import FILE_NAME, Batch, ShotStore, Span, all_signals
from archiver.store import Store, archive_folder, model, open_store
from archiver.store.clickhouse import native, rows
from archiver.store.clickhouse.store import ClickHouseStore
from archiver.store.interface import Progress
from archiver.store.location import WHOLE, Location
from archiver.store.model import EVERY_PV, Pv
from archiver.times import END_OF_TIME, iso

_PIECE_SAMPLES: Final = 500_000
_PIECE_BYTES: Final = 16 << 20


@dataclass
class Report:
    """What a migration copied and verified, and the differences that it found."""

    pvs: int = 0
    added: int = 0  # samples
    verified: int = 0  # samples
    shots: int = 0  # verified
    problems: list[str] = field(default_factory=list)


def migrate(data: Path, url: str, progress: Progress, copy: bool = True) -> Report:
    """The SQLite archive is left as it is. Without `copy`, the two are only compared."""
    report, location = Report(), Location.parse(url)
    with (
        open_store(data) as source,
        ClickHouseStore(location, archive_folder(data), "serve" if copy else "read", WHOLE) as target,
    ):
        pvs = sorted(source.catalog.pvs(), key=lambda pv: pv.id)
        if copy:
            _copy_catalog(source, target, pvs)
        twins = {pv.name: pv for pv in target.catalog.pvs()}
        for done, pv in enumerate(pvs, 1):
            if twin := twins.get(pv.name):
                _move_samples(source, target, pv, twin.id, report, copy)
            progress(done, len(pvs))
        report.pvs = len(pvs)
        report.problems += _catalog_differences(source, target, pvs, twins)
        names = {pv.id: pv.name for pv in pvs}
        report.problems += [
            f"{names.get(each.pv or 0, 'several PVs')} from {iso(each.first)} to {iso(each.last)}:"
            f" damaged in SQLite ({each.problem})"
            for each in source.damaged
        ]
        if (path := archive_folder(data) / FILE_NAME).is_file():
            with contextlib.closing(ShotStore(path, writable=False)) as shots:
                _move_shots(shots, ClickHouseShots(target.cluster), report, copy)
    return report


def _copy_catalog(source: Store, target: ClickHouseStore, pvs: list[Pv]) -> None:
    """A PV that ClickHouse has already keeps its settings."""
    twins = target.catalog.add({pv.name: pv.settings for pv in pvs})
    ids = {EVERY_PV: EVERY_PV} | {pv.id: twin.id for pv, twin in zip(pvs, twins, strict=True)}
    taken = target.catalog.aliases().keys() | {pv.name for pv in target.catalog.pvs()}
    target.catalog.set_aliases(
        {name: ids[pv] for name, pv in source.catalog.aliases().items() if name not in taken}
    )
    notes = model.Batch(max(source.catalog.alive(), target.catalog.alive()))
    for pv, twin in zip(pvs, twins, strict=True):
        if twin.description.kind is None:
            notes.descriptions[twin.id] = pv.description
    for outage in source.catalog.outages(None, 0, END_OF_TIME, -1):
        notes.note(outage._replace(pv=ids[outage.pv]))
    notes.drops.update({(ids[pv], why): count for (pv, why), count in source.catalog.drops().items()})
    notes.drops -= target.catalog.drops()
    target.append([notes])
    target.flush()


def _catalog_differences(source: Store, target: Store, pvs: list[Pv], twins: dict[str, Pv]) -> Iterator[str]:
    yield from (f"{pv.name}: the PV is missing" for pv in pvs if pv.name not in twins)
    ids = {EVERY_PV: EVERY_PV} | {pv.id: twins[pv.name].id for pv in pvs if pv.name in twins}
    aliases = target.catalog.aliases()
    for name, pv in source.catalog.aliases().items():
        if pv in ids and aliases.get(name) != ids[pv]:
            yield f"{name}: the alias is missing, or the name is another PV's"
    ours, theirs = (each.catalog.outages(None, 0, END_OF_TIME, -1) for each in (source, target))
    if lost := {(ids.get(each.pv), each.start) for each in ours} - {each[:2] for each in theirs}:
        yield f"{len(lost):,} outages are missing"


def _pieces(store: Store, pv: int) -> Iterator[Series]:
    for _, run in itertools.groupby(store.read(pv), lambda series: series.kind):
        yield from regroup(run, _PIECE_SAMPLES, _PIECE_BYTES)


def _move_samples(source: Store, target: Store, pv: Pv, twin: int, report: Report, copy: bool) -> None:
    for piece in _pieces(source, pv.id):
        if copy:
            report.added += target.insert(twin, piece)
        back = native.joined(rows.of_series(0, each) for each in target.read(twin, piece.first, piece.last))
        if wrong := _unmatched(rows.of_series(0, piece), back, "time"):
            span = f"from {iso(piece.first)} to {iso(piece.last)}"
            report.problems.append(
                f"{pv.name} {span}: {wrong:,} of {len(piece):,} samples are missing or differ"
            )
        report.verified += len(piece) - wrong


def _move_shots(source: ShotStore, target: ClickHouseShots, report: Report, copy: bool) -> None:
    def columns(batch: Batch) -> native.Columns:
        layout = native.strings([batch.layout.to_json()]).repeat(len(batch.events))
        head: native.Columns = {
            "event": batch.events,
            "time": batch.times_ns,
            "destination": batch.destinations,
        }
        return head | {"layout": layout, "signals": batch.values}

    try:
        for batch in target.copy_from(source, 0) if copy else source.scan(Span(), all_signals):
            span = Span(first_event=int(batch.events[0]), last_event=int(batch.events[-1]))
            alike = (each for each in target.scan(span, all_signals) if each.layout == batch.layout)
            if wrong := _unmatched(columns(batch), native.joined(map(columns, alike)), "event"):
                report.problems.append(
                    f"shots {span.first_event} to {span.last_event}: {wrong:,} are missing or differ"
                )
            report.shots += len(batch.events) - wrong
    except StoreError as error:
        report.problems.append(f"the shots were not all moved: {error}")
    if lost := set(source.gaps(Span())) - set(target.gaps(Span())):
        report.problems.append(f"{len(lost):,} gaps between shots are missing")


def _unmatched(wanted: native.Columns, found: native.Columns, key: str) -> int:
    """How many of the wanted rows are not found bit for bit. Both are in order of `key`."""
    if not found:
        return len(wanted[key])
    places = np.minimum(found[key].searchsorted(wanted[key]), len(found[key]) - 1)
    same = [(_bits(column) == _bits(found[name][places])).all(axis=1) for name, column in wanted.items()]
    return int(np.count_nonzero(~np.all(same, axis=0)))


def _bits(column: Array) -> Array:
    return (column.view(f"u{column.itemsize}") if column.dtype.kind == "f" else column).reshape(
        len(column), -1
    )

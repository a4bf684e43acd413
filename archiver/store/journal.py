"""Samples that are committed but not yet sealed.

A row for each PV and second would cost too much to write, and one row for all PVs too much to search.
So 64 PVs share a lane, which gets one row a second and is sealed on its own. A PV of strings or
waveforms has a lane to itself, so that its bulk does not force its neighbours to be sealed early.
"""

import sqlite3
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Final, NamedTuple

import numpy as np

from archiver.samples import Array, Series, merge, run_starts, runs, within
from archiver.store import codec
from archiver.store.interface import newest
from archiver.store.model import SCALARS, Batch, Damage, scalar_series

_WIDTH: Final = 64
_ROWS: Final = "SELECT lane, members, first, last, pv, data FROM journal"

Report = Callable[[Damage, object], object]  # told of each damaged row, with its data


class Row(NamedTuple):
    """A row of the table `journal`: unsealed samples of one lane, which is a group of PVs."""

    lane: int
    members: int
    first: int
    last: int
    pv: int | None
    data: bytes


def lanes_of(pv: int) -> tuple[int, int]:
    return pv // _WIDTH, -pv


def rows_of(batch: Batch) -> Iterator[Row]:
    """Within a lane, a PV's later samples always come in later rows."""
    for pv, parts in batch.series.items():
        for part in parts:
            lane = pv // _WIDTH if part.kind.is_number else -pv
            yield Row(lane, _bit(pv), part.first, part.last, pv, codec.encode(part))
    scalars = batch.scalars
    if len(scalars):
        lanes = scalars["pv"] // _WIDTH
        starts = run_starts(lanes)
        members = np.bitwise_or.reduceat(np.int64(1) << (scalars["pv"] % _WIDTH).astype(np.int64), starts)
        first, last = (each.reduceat(scalars["time"], starts) for each in (np.minimum, np.maximum))
        heads = np.column_stack((lanes[starts], members, first, last)).tolist()
        for (lane, bits, earliest, latest), run in zip(heads, runs(lanes), strict=True):
            yield Row(lane, bits, earliest, latest, None, codec.checksummed(scalars[run].tobytes()))


def write(db: sqlite3.Connection, rows: Iterable[Row]) -> None:
    db.executemany("INSERT INTO journal VALUES (NULL, ?, ?, ?, ?, ?, ?)", rows)


def read(db: sqlite3.Connection, pv: int, start: int, end: int, report: Report) -> list[Series]:
    query = f"{_ROWS} WHERE lane IN (?, ?) AND members & ? AND last >= ? AND first <= ? ORDER BY lane, id"
    rows = db.execute(query, (*lanes_of(pv), _bit(pv), start, end))
    return within(_unpack(rows, report, pv).get(pv, ()), start, end)


def latest(db: sqlite3.Connection, pv: int, end: int, report: Report) -> Series | None:
    found: list[Series] = []
    for lane in lanes_of(pv):
        query = f"{_ROWS} WHERE lane = ? AND members & ? AND first <= ? ORDER BY id DESC"
        rows = db.execute(query, (lane, _bit(pv), end))
        for row in rows:
            if parts := within(_unpack([row], report, pv).get(pv, ()), 0, end):
                found += parts
                break
        rows.close()
    return newest(found)


def whole_lane(db: sqlite3.Connection, lane: int, report: Report) -> dict[int, list[Series]]:
    return _unpack(db.execute(f"{_ROWS} WHERE lane = ? ORDER BY id", (lane,)), report)


def clear(db: sqlite3.Connection, lane: int) -> None:
    db.execute("DELETE FROM journal WHERE lane = ?", (lane,))


def usage(db: sqlite3.Connection) -> list[tuple[int, int, int]]:
    """Each lane with its rows and bytes."""
    return db.execute("SELECT lane, count(*), sum(length(data)) FROM journal GROUP BY lane").fetchall()


def _bit(pv: int) -> int:
    place = pv % _WIDTH
    return -(1 << 63) if place == 63 else 1 << place  # SQLite's integers are signed


def _unpack(rows: Iterable[Row], report: Report, only: int | None = None) -> dict[int, list[Series]]:
    parts: defaultdict[int, list[Series]] = defaultdict(list)
    shared = []
    for _, _, first, last, pv, data in rows:
        try:
            if pv is None:
                shared.append(codec.verified(data))
            else:
                parts[pv].append(codec.decode(data))
        except codec.Damaged as error:
            report(Damage(pv, first, last, f"unsealed samples: {error}"), data)
    scalars: Array = np.frombuffer(b"".join(shared), SCALARS)
    chosen = scalars["pv"].argsort(kind="stable") if only is None else np.flatnonzero(scalars["pv"] == only)
    scalars = scalars.take(chosen)
    for run in runs(scalars["pv"]):
        parts[int(scalars["pv"][run.start])] += scalar_series(scalars[run])
    return {pv: merge(each) for pv, each in parts.items()}
